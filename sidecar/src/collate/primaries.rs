//! The order of single letters when case and accents are ignored, which decides most comparisons.

use std::cmp::Ordering;
use std::ops::RangeInclusive;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use sectional_icu::Collator;

/// Characters that the root collation never joins to the one before. That leaves out combining
/// marks, the middle dots, and scripts such as Thai, whose vowels swap places with consonants.
const SEPARATE: [RangeInclusive<u32>; 16] = [
    0x20..=0x7e,     // ASCII
    0xc0..=0x24f,    // Latin
    0x388..=0x3ff,   // Greek
    0x400..=0x481,   // Cyrillic
    0x48a..=0x556,   // Cyrillic and Armenian
    0x561..=0x586,   // Armenian
    0x5d0..=0x5ea,   // Hebrew
    0x621..=0x64a,   // Arabic
    0x904..=0x939,   // Devanagari
    0x93e..=0x94d,   // Devanagari's vowel signs
    0x10d0..=0x10fa, // Georgian
    0x1e00..=0x1eff, // Latin
    0x3041..=0x3096, // Hiragana
    0x30a1..=0x30fc, // Katakana
    0x4e00..=0x9fff, // Han
    0xac00..=0xd7a3, // Hangul
];

/// An entry has a sort key of up to 7 bytes in its high bytes, and the key's length in the lowest.
/// No key gives these two values: `UNKNOWN` is not looked up yet, and `UNFIT` needs the full collator.
const UNKNOWN: u64 = 0;
const UNFIT: u64 = 8;

pub struct Primaries {
    /// A collator that sees only the differences between letters.
    collator: Collator,
    /// The entries by code point. Each is looked up when its character is first met.
    entries: Box<[AtomicU64]>,
}

impl Primaries {
    pub fn new(collator: Collator) -> Primaries {
        Primaries { collator, entries: (0..0xd800).map(|_| AtomicU64::new(UNKNOWN)).collect() }
    }

    #[cold]
    fn look_up(&self, code: u32) -> Option<u64> {
        // In JSON text a backslash begins an escape, which may stand for anything.
        if code == u32::from(b'\\') || !SEPARATE.iter().any(|range| range.contains(&code)) {
            return None;
        }
        let key = self.collator.sort_key(&char::from_u32(code)?.to_string());
        let mut entry = [0; 8];
        entry[..7].get_mut(..key.len())?.copy_from_slice(&key);
        entry[7] = key.len() as u8;
        (!key.is_empty()).then_some(u64::from_be_bytes(entry))
    }

    /// The entry of the character that `text` begins with, and the text after it.
    #[inline]
    fn first_entry<'a>(&self, text: &'a [u8]) -> Option<(u64, &'a [u8])> {
        let bits = |byte: u8| u32::from(byte & 0x3f);
        let (code, rest) = match *text {
            [first @ ..0x80, ..] => (u32::from(first), &text[1..]),
            [first @ 0xc2..0xe0, second, ..] => (u32::from(first & 0x1f) << 6 | bits(second), &text[2..]),
            [first @ 0xe0..0xf0, second, third, ..] => {
                (u32::from(first & 0x0f) << 12 | bits(second) << 6 | bits(third), &text[3..])
            }
            _ => return None,
        };
        let slot = self.entries.get(code as usize)?;
        let mut entry = slot.load(Relaxed);
        if entry == UNKNOWN {
            entry = self.look_up(code).unwrap_or(UNFIT);
            slot.store(entry, Relaxed);
        }
        (entry != UNFIT).then_some((entry, rest))
    }

    /// The order of two JSON strings that first differ at byte `at`, if the characters there decide it.
    #[inline]
    pub fn decide(&self, a: &[u8], b: &[u8], mut at: usize) -> Option<Ordering> {
        while at > 0 && a[at] & 0xc0 == 0x80 {
            at -= 1;
        }
        let ((x, after_x), (y, after_y)) = (self.first_entry(&a[at..])?, self.first_entry(&b[at..])?);
        // One string is at its closing quote, and the other goes on with a character that counts.
        if after_x.is_empty() != after_y.is_empty() {
            return Some(after_x.len().cmp(&after_y.len()));
        }
        // A combining mark after either character could turn it into another letter.
        self.first_entry(after_x).zip(self.first_entry(after_y))?;
        // If one sort key is a prefix of the other, as with `a` and `æ`, the characters decide nothing.
        let unshared = 64 - 8 * (x & 0xff).min(y & 0xff);
        Some((x >> unshared).cmp(&(y >> unshared))).filter(|order| order.is_ne())
    }
}

#[cfg(test)]
mod tests {
    use sectional_cluster::json;

    use super::*;
    use crate::collate::{Collation, Strings};

    #[test]
    fn a_letter_decides_only_as_the_collator_would() {
        let mut random = fastrand::Rng::with_seed(1);
        let library = sectional_icu::Library::newest(None);
        let strings = &*Box::leak(Box::new(Strings::new(library, Default::default())));
        let icu = strings.icu().expect("an ICU");
        let awkward =
            Vec::from_iter("\u{306}\u{301}·lLийæaeßs\u{653}ا\u{e40}ก\u{3099}\u{ad}\"\\\u{1161}😀".chars());
        let mut decided = 0;
        for round in 0..100_000 {
            let script = random.choice(SEPARATE).unwrap();
            let mut letter = || match random.u8(..4) {
                0 => *random.choice(&awkward).unwrap(),
                _ => char::from_u32(random.u32(script.clone())).unwrap(),
            };
            let mut word =
                |start: &str, more| String::from_iter(start.chars().chain((0..more).map(|_| letter())));
            let start = word("", round % 2);
            let (a, b) = (word(&start, round % 3), word(&start, 2));
            let [x, y] = [&a, &b].map(|text| json::quote(text).into_bytes());
            assert_eq!(
                Collation::Icu(strings).compare(&x, &y),
                icu.compare(a.as_bytes(), b.as_bytes()),
                "{a:?} {b:?}"
            );
            decided += usize::from(icu.primaries.decide(&x, &y, 1 + start.len()).is_some());
        }
        assert!(decided > 30_000, "{decided}");
    }
}
