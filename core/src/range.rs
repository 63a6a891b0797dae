//! The 32-bit hash space and its ranges.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// The most shards that one database can have.
pub const MAX_Q: usize = 4096;

/// CRC32 of the text's UTF-8 bytes, as in Lounge and CouchDB.
pub fn hash(text: &str) -> u32 {
    crc32fast::hash(text.as_bytes())
}

/// A non-empty stretch of the hash space. Both ends belong to it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Range {
    begin: u32,
    end: u32,
}

impl Range {
    /// The whole hash space.
    pub const ALL: Range = Range { begin: 0, end: u32::MAX };
    /// The length of a range as text.
    pub const TEXT_LEN: usize = 17;

    /// The range from `begin` to `end`, both included. Gives `None` if `end` is below `begin`.
    pub fn new(begin: u32, end: u32) -> Option<Range> {
        (begin <= end).then_some(Range { begin, end })
    }

    /// The lowest hash in the range.
    pub fn begin(self) -> u32 {
        self.begin
    }

    /// The highest hash in the range.
    pub fn end(self) -> u32 {
        self.end
    }

    /// How many hashes the range has. For the whole space that is 2^32, which needs a `u64`.
    pub fn width(self) -> u64 {
        u64::from(self.end - self.begin) + 1
    }

    /// Whether the hash lies in the range, ends included.
    pub fn contains(self, hash: u32) -> bool {
        (self.begin..=self.end).contains(&hash)
    }

    /// The part that both ranges cover, if there is one.
    pub fn overlap(self, other: Range) -> Option<Range> {
        Range::new(self.begin.max(other.begin), self.end.min(other.end))
    }

    /// Cuts into equal parts, of which the last takes the remainder.
    /// Gives `None` when there are no parts, or more parts than hashes.
    pub fn divide(self, parts: usize) -> Option<Vec<Range>> {
        let parts = parts as u64;
        let width = self.width().checked_div(parts).filter(|width| *width > 0)?;
        let begin_of = |index: u64| (u64::from(self.begin) + index * width) as u32;
        let part = |index: u64| Range {
            begin: begin_of(index),
            end: if index + 1 == parts { self.end } else { begin_of(index + 1) - 1 },
        };
        Some((0..parts).map(part).collect())
    }

    /// The range as text, without allocating.
    pub fn text(self) -> [u8; Self::TEXT_LEN] {
        let mut text = [b'-'; Self::TEXT_LEN];
        text[..8].copy_from_slice(&hex(self.begin));
        text[9..].copy_from_slice(&hex(self.end));
        text
    }
}

/// Writes eight lowercase hexadecimal digits with no loop, since this runs for every request in nginx.
pub(crate) fn hex(value: u32) -> [u8; 8] {
    let mut nibbles = u64::from(value);
    nibbles = (nibbles | nibbles << 16) & 0x0000_ffff_0000_ffff;
    nibbles = (nibbles | nibbles << 8) & 0x00ff_00ff_00ff_00ff;
    nibbles = (nibbles | nibbles << 4) & 0x0f0f_0f0f_0f0f_0f0f;
    let letters = ((nibbles + 0x0606_0606_0606_0606) >> 4) & 0x0101_0101_0101_0101;
    (nibbles + 0x3030_3030_3030_3030 + letters * 39).to_be_bytes()
}

impl fmt::Display for Range {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&String::from_utf8_lossy(&self.text()))
    }
}

impl fmt::Debug for Range {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Range {
    type Err = String;

    fn from_str(text: &str) -> Result<Range, String> {
        let end = |part: &str| {
            let digits = part.len() == 8 && part.bytes().all(|byte| byte.is_ascii_hexdigit());
            if digits { u32::from_str_radix(part, 16).ok() } else { None }
        };
        text.split_once('-')
            .and_then(|(low, high)| Range::new(end(low)?, end(high)?))
            .ok_or_else(|| format!("{text:?} is not a range such as 00000000-3fffffff"))
    }
}

impl TryFrom<String> for Range {
    type Error = String;

    fn try_from(text: String) -> Result<Range, String> {
        text.parse()
    }
}

impl From<Range> for String {
    fn from(range: Range) -> String {
        range.to_string()
    }
}
