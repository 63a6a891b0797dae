//! The list of agreed characters, against each ICU at hand: the system's, that of the CouchDB under test, and
//! those in the directories of `MORE_ICU`, which has colons between them.

use std::env::{split_paths, var_os};
use std::path::Path;

use sectional_icu::{Agreed, Library, Strength};

/// For each section of the list, its releases and the checksum of the order that all of them give.
const SECTIONS: [(u32, u32, u32); 4] =
    [(60, 78, 341209396), (67, 78, 660727208), (67, 75, 1657143143), (67, 72, 392525638)];

fn libraries() -> Vec<Library> {
    let mut all = vec![Library::newest(None).expect("the system's ICU")];
    // A CouchDB that uses the system's brings none of its own.
    all.extend(
        var_os("SECTIONAL_COUCHDB").and_then(|dir| Library::newest(Some(&Path::new(&dir).join("..")))),
    );
    for dir in var_os("MORE_ICU").iter().flat_map(split_paths) {
        all.push(Library::newest(Some(&dir)).unwrap_or_else(|| panic!("no ICU in {dir:?}")));
    }
    all
}

/// Each listed character alone, and words of characters that are near each other, which finds contractions.
fn texts(agreed: &Agreed) -> Vec<String> {
    let letters = Vec::from_iter(('\0'..=char::MAX).filter(|letter| agreed.has(*letter)));
    let marks = Vec::from_iter(('\u{300}'..='\u{36f}').filter(|mark| agreed.has(*mark)));
    let alphabets = letters.partition_point(|letter| *letter < '\u{3400}') as u32;
    let mut random = fastrand::Rng::with_seed(1);
    let mut texts = Vec::from_iter(letters.iter().map(char::to_string));
    for _ in 0..60_000 {
        let (near, length) = (random.u32(..alphabets), random.u32(2..5));
        let letter = |_| match random.u32(..8) {
            0 => marks[random.u32(..marks.len() as u32) as usize],
            _ => letters[(near + random.u32(..64)) as usize],
        };
        texts.push((0..length).map(letter).collect());
    }
    texts
}

/// A checksum of the texts' order, and of how each differs from the next: by letter, accent or case.
fn checksum(library: &Library, texts: &[String]) -> u32 {
    let collators = [Strength::Primary, Strength::Secondary, Strength::Tertiary]
        .map(|strength| library.collator(strength).unwrap());
    let mut sorted = Vec::from_iter(texts);
    sorted.sort_by_cached_key(|text| collators[2].sort_key(text));
    let mut sum = crc32fast::Hasher::new();
    for pair in sorted.windows(2) {
        sum.update(pair[0].as_bytes());
        sum.update(
            &collators
                .each_ref()
                .map(|collator| collator.compare(pair[0].as_bytes(), pair[1].as_bytes()) as u8),
        );
    }
    sum.finalize()
}

#[test]
fn every_release_puts_the_listed_characters_in_the_same_order() {
    let mut checked = 0;
    for (oldest, newest, wanted) in SECTIONS {
        let texts = texts(&Agreed::between(oldest, newest));
        for library in libraries().iter().filter(|library| (oldest..=newest).contains(&library.release())) {
            let release = library.release();
            assert_eq!(checksum(library, &texts), wanted, "ICU {release}, among {oldest} to {newest}");
            checked += 1;
        }
    }
    assert!(checked > 0, "no ICU at hand is among the releases {:?}", Agreed::RELEASES);
}

#[test]
fn the_list_has_ordinary_text_and_lacks_what_has_moved() {
    let has = |oldest, newest, text: &str| {
        let agreed = Agreed::between(oldest, newest);
        text.chars().all(|letter| agreed.has(letter))
    };
    let ordinary = "O'Brien Müller Łódź Nguyễn İstanbul Ελλάδα Йошкар-Ола Їжак Հայաստան ירושלים القاهرة تهران \
                    हिन्दी বাংলা தமிழ் กรุงเทพฯ საქართველო ኢትዮጵያ 서울 とうきょう コーヒー 東京 臺北 – — … « » € 😀";
    assert!(has(*Agreed::RELEASES.start(), *Agreed::RELEASES.end(), ordinary));
    assert!(has(67, 72, "’") && !has(72, 73, "’"));
    assert!(has(72, 73, "红色的钢铁说") && !has(72, 78, "红"));
    assert!(has(50, 99, "O'Brien") && !has(50, 72, "é") && !has(72, 99, "é"));
}

#[test]
fn a_release_that_is_not_there_is_an_error_that_names_its_file() {
    assert!(Library::load(None, 7).unwrap_err().contains("libicudata.so.7"));
    assert!(Library::newest(Some("/nonexistent".as_ref())).is_none());
}
