//! The characters that one release of ICU can sort on behalf of others.

use std::ops::RangeInclusive;

/// A set of characters. Some releases put any two texts that are made of them in the same order.
#[derive(Debug)]
pub struct Agreed {
    /// One bit for each code point.
    bits: Box<[u64]>,
}

/// Reads `7` or `7-9`.
fn range_of(text: &str, radix: u32) -> Option<RangeInclusive<u32>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    Some(u32::from_str_radix(first, radix).ok()?..=u32::from_str_radix(last, radix).ok()?)
}

impl Agreed {
    /// The oldest and the newest release that the list covers.
    pub const RELEASES: RangeInclusive<u32> = 60..=78;

    /// The characters on which the releases from `oldest` to `newest` agree. Past [`Agreed::RELEASES`] that is
    /// only known of ASCII.
    pub fn between(oldest: u32, newest: u32) -> Agreed {
        let mut bits = vec![0u64; char::MAX as usize / 64 + 1];
        bits[..2].fill(u64::MAX);
        let lines = include_str!("agreed.txt").lines().filter(|line| !line.starts_with('#'));
        for word in lines.flat_map(str::split_whitespace) {
            if let Some(heading) = word.strip_prefix('[') {
                let span = range_of(heading.trim_end_matches(']'), 10);
                if !span.is_some_and(|span| span.contains(&oldest) && span.contains(&newest)) {
                    break;
                }
                continue;
            }
            for code in range_of(word, 16).into_iter().flatten() {
                bits[code as usize / 64] |= 1 << (code % 64);
            }
        }
        Agreed { bits: bits.into() }
    }

    /// Whether the releases agree on this character.
    #[inline]
    pub fn has(&self, letter: char) -> bool {
        self.bits[letter as usize / 64] >> (letter as u32 % 64) & 1 == 1
    }
}
