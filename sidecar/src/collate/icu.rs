//! Comparing JSON strings by one release of ICU, with short cuts for those that their first difference decides.

use std::cmp::Ordering;

use sectional_icu::{Collator, Library, Strength};

use super::primaries::Primaries;

/// One release's order of strings.
pub struct Icu {
    /// The release's major number.
    pub release: u32,
    collator: Collator,
    /// For each printable ASCII character, its place in the order when case is ignored, from 2.
    /// The closing quote has 1. The rest have 0, as has the backslash that begins an escape.
    pub(super) places: [u8; 256],
    pub(super) primaries: Primaries,
}

impl Icu {
    /// Opens a library's collators.
    pub fn of(library: &Library) -> Result<Icu, String> {
        let (letters, mut places) = (library.collator(Strength::Primary)?, [0; 256]);
        for byte in b' '..=b'~' {
            let before = (b' '..=b'~').filter(|other| letters.compare(&[*other], &[byte]).is_lt());
            places[usize::from(byte)] = 2 + before.count() as u8;
        }
        (places[usize::from(b'"')], places[usize::from(b'\\')]) = (1, 0);
        let collator = library.collator(Strength::Tertiary)?;
        Ok(Icu { release: library.release(), collator, places, primaries: Primaries::new(letters) })
    }

    /// Compares two texts that have no quotes or escapes.
    pub(super) fn compare(&self, a: &[u8], b: &[u8]) -> Ordering {
        self.collator.compare(a, b)
    }
}
