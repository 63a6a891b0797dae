//! The `seq` that clients see: a position for each range, valid at any proxy and after any job.
//!
//! Format 1 is a count, a dash, and URL-safe base64 of: the format, whether the rest is deflated, the segments, and a
//! CRC32. Numbers are LEB128. Format 3 puts those bytes into the Erlang term of a server with one shard, since
//! monitoring tools take that apart. Two texts joined by a dot are a place and its fallback, which began as format 2.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use sectional_cluster::lineage::CopyId;
use sectional_cluster::position::Term;
use sectional_cluster::{Position, erlang};
use sectional_core::{Range, Refusal};

use crate::http::limits::{self, MAX_TOKEN};

const FIRST_FORMAT: u8 = 1;
const FORMAT: u8 = 3;
/// The term `[{'', [0, 4294967295], {Count, [], Bytes}}]` up to `Count`. No node has the empty name.
const TERM: &[u8] = b"\x83l\0\0\0\x01h\x03d\0\0l\0\0\0\x02a\0n\x04\0\xff\xff\xff\xffjh\x03";
/// Erlang's empty list, which also ends any other.
const NIL: u8 = 106;
/// Smaller tokens are not deflated: a feed writes a token for every row, so the time adds up.
const DEFLATE_FROM: usize = 1400;

const NUMBER: u64 = 0;
const OPAQUE: u64 = 1;
/// CouchDB's position with a frame that has not been written yet. Higher tags name earlier frames.
const NEW_FRAME: u64 = 2;

/// How far the changes to ids in `range` have been read in one copy.
#[derive(Debug, Clone, PartialEq)]
pub struct Segment {
    /// The hashes of the ids that the segment covers.
    pub range: Range,
    /// The copy, in one of its epochs, that issued `position`. Any other copy needs it translated.
    pub copy: CopyId,
    /// The last position in that copy's feed that the reader has passed.
    pub position: Position,
}

/// Segments in order of range. A range that has none is read from the start.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Token(pub Vec<Segment>);

impl Token {
    /// About how many bytes a feed over `shards` shards holds for this token.
    pub(crate) fn size(&self, shards: usize) -> usize {
        let on_heap = |segment: &Segment| match &segment.position {
            Position::Number(_) => 0,
            Position::Opaque(text) => text.len(),
            Position::Couch(_, term) => {
                size_of::<Term>() + term.frame.0.len() + term.frame.1.len() + term.uuid.len()
            }
        };
        let sizes = || self.0.iter().map(|segment| size_of::<Segment>() + on_heap(segment));
        // Each shard gets a piece of a segment that covers it, and translates that for a copy.
        2 * (sizes().sum::<usize>() + sizes().max().unwrap_or(0) * shards)
    }
}

/// Where a reader stands, and where it goes back to if another copy takes over.
///
/// An edit moves its document to the end of a copy's feed. If the edit is then lost with that copy,
/// a reader who had passed the old place, and not reached the new one, has seen neither revision.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Since {
    pub at: Token,
    /// Set only while the reader is partway through a copy whose latest edits may be on a minority of
    /// the nodes.
    pub fallback: Option<Token>,
}

impl Since {
    /// The `seq` text, as [`Token::with_count`] writes it, followed by a dot and the fallback if any.
    pub fn with_count(&self, count: u64) -> String {
        let at = self.at.with_count(count);
        match &self.fallback {
            Some(fallback) => format!("{at}.{fallback}"),
            None => at,
        }
    }

    /// As [`Token::size`].
    pub fn size(&self, shards: usize) -> usize {
        self.at.size(shards) + self.fallback.as_ref().map_or(0, |fallback| fallback.size(shards))
    }
}

fn push_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

fn push_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    push_number(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.with_count(self.count()))
    }
}

impl Token {
    /// The sum of the segments' positions.
    pub(crate) fn count(&self) -> u64 {
        self.0.iter().fold(0, |sum, segment| sum.saturating_add(segment.position.rough_number()))
    }

    /// The token's text, with `count` in front. Clients use the count only to show progress.
    pub(crate) fn with_count(&self, count: u64) -> String {
        let mut out = Vec::with_capacity(128 + 20 * self.0.len());
        out.extend([FORMAT, 0]);
        let (mut next, mut width, mut frames) = (0, 0, Vec::new());
        for Segment { range, copy, position } in
            self.0.iter().filter(|segment| segment.position.number() != Some(0))
        {
            // Neighbours of one width, as most are, take two bytes for their range.
            push_number(&mut out, u64::from(range.begin()).wrapping_sub(next));
            push_number(&mut out, range.width() ^ width);
            (next, width) = (u64::from(range.end()) + 1, range.width());
            out.extend(copy.to_le_bytes());
            match position {
                Position::Number(number) => {
                    [NUMBER, *number].into_iter().for_each(|number| push_number(&mut out, number))
                }
                Position::Opaque(text) => {
                    push_number(&mut out, OPAQUE);
                    push_bytes(&mut out, text.as_bytes());
                }
                Position::Couch(number, term) => {
                    let known = frames.iter().position(|frame| *frame == &term.frame);
                    push_number(&mut out, known.map_or(NEW_FRAME, |at| NEW_FRAME + 1 + at as u64));
                    if known.is_none() {
                        push_bytes(&mut out, &term.frame.0);
                        push_bytes(&mut out, &term.frame.1);
                        frames.push(&term.frame);
                    }
                    push_number(&mut out, *number);
                    push_bytes(&mut out, &term.uuid);
                }
            }
        }
        if out.len() > DEFLATE_FROM {
            out = [&[FORMAT, 1], &limits::deflate(&out[2..])[..]].concat();
        }
        let mut term = TERM.to_vec();
        erlang::push_integer(&mut term, count.try_into().unwrap_or(i64::MAX));
        term.push(NIL);
        out.extend([0; 4]);
        erlang::push_binary(&mut term, &out);
        term.truncate(term.len() - 4);
        term.extend(crc32fast::hash(&term).to_le_bytes());
        term.push(NIL);
        format!("{count}-{}", BASE64_URL_SAFE_NO_PAD.encode(term))
    }
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn number(&mut self) -> Option<u64> {
        let length = self.0.iter().take(10).position(|byte| *byte < 0x80)? + 1;
        Some(
            self.0
                .split_off(..length)?
                .iter()
                .rev()
                .fold(0, |number, byte| number << 7 | u64::from(byte & 0x7f)),
        )
    }

    fn bytes(&mut self) -> Option<&'a [u8]> {
        let length = usize::try_from(self.number()?).ok()?;
        self.0.split_off(..length)
    }
}

fn decode(text: &str) -> Option<Token> {
    let (count, packed) = text.split_once('-')?;
    let packed = BASE64_URL_SAFE_NO_PAD.decode(packed).ok()?;
    // After the count come an empty list, and the tag and the length of the bytes.
    let (whole, start) = match packed.strip_prefix(TERM) {
        Some([97, ..]) => (packed.strip_suffix(&[NIL])?, TERM.len() + 2 + 6),
        Some([98, ..]) => (packed.strip_suffix(&[NIL])?, TERM.len() + 5 + 6),
        Some([110, digits, ..]) => (packed.strip_suffix(&[NIL])?, TERM.len() + 3 + usize::from(*digits) + 6),
        _ => (&packed[..], 0),
    };
    let (checked, crc) = whole.split_last_chunk()?;
    let plain = match checked.get(start..)? {
        _ if crc32fast::hash(checked) != u32::from_le_bytes(*crc) || count.parse::<u64>().is_err() => {
            return None;
        }
        [FIRST_FORMAT | FORMAT, 0, plain @ ..] => plain.to_vec(),
        [FIRST_FORMAT | FORMAT, 1, deflated @ ..] => limits::inflate(deflated)?,
        _ => return None,
    };
    let (mut reader, mut segments, mut frames) = (Reader(&plain), Vec::new(), Vec::new());
    let (mut next, mut width) = (0u64, 0);
    while !reader.0.is_empty() {
        let begin = next.checked_add(reader.number()?)?;
        width ^= reader.number()?;
        next = begin.checked_add(width)?;
        let range = Range::new(begin.try_into().ok()?, next.checked_sub(1)?.try_into().ok()?)?;
        let copy = u32::from_le_bytes(reader.0.split_off(..4)?.try_into().ok()?);
        let position = match reader.number()? {
            NUMBER => Position::Number(reader.number()?),
            OPAQUE => Position::Opaque(str::from_utf8(reader.bytes()?).ok()?.into()),
            tag => {
                if tag == NEW_FRAME {
                    frames.push(
                        Some((reader.bytes()?, reader.bytes()?))
                            .filter(|(before, after)| before.len() + after.len() <= 1024)?,
                    );
                }
                let (before, after) = if tag == NEW_FRAME {
                    frames.last()
                } else {
                    frames.get((tag - NEW_FRAME - 1) as usize)
                }?;
                let frame = (before.to_vec(), after.to_vec());
                Position::Couch(reader.number()?, Arc::new(Term { frame, uuid: reader.bytes()?.into() }))
            }
        };
        segments.push(Segment { range, copy, position });
        (segments.len() <= 4 * sectional_core::MAX_Q).then_some(())?;
    }
    Some(Token(segments))
}

/// Whether a `since` has the form of CouchDB's or Cloudant's. A client brings one after a move from there.
pub(crate) fn is_foreign(text: &str) -> bool {
    /// The first byte of a packed Erlang term.
    const ERLANG: u8 = 131;
    let is_term = |packed: &str| {
        BASE64_URL_SAFE_NO_PAD
            .decode(packed)
            .is_ok_and(|bytes| bytes.len() > 2 && bytes[0] == ERLANG && !bytes.starts_with(TERM))
    };
    let after_count = text.split_once('-').filter(|(count, _)| count.parse::<u64>().is_ok());
    is_term(after_count.map_or(text, |(_, term)| term))
}

impl FromStr for Since {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Since, Refusal> {
        let read = || match text.split_once('.') {
            Some((at, fallback)) => Some(Since { at: decode(at)?, fallback: Some(decode(fallback)?) }),
            None => Some(Since { at: decode(text)?, fallback: None }),
        };
        (text.len() <= MAX_TOKEN).then(read).flatten().ok_or_else(|| {
            Refusal::bad_request(
                "Malformed sequence supplied in 'since' parameter, or one over the limit of 1 MiB.",
            )
        })
    }
}

/// A `seq` in format 2 parses to its fallback, which is safe on any copy.
impl FromStr for Token {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Token, Refusal> {
        text.parse().map(|Since { at, fallback }| fallback.unwrap_or(at))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(number: u64) -> Token {
        Token(vec![Segment { range: Range::ALL, copy: 7, position: Position::Number(number) }])
    }

    #[test]
    fn other_servers_seqs_are_told_from_ours_and_from_nonsense() {
        for foreign in ["g2wAAAAAag", "7-g2wAAAAAag"] {
            assert!(is_foreign(foreign), "{foreign}");
        }
        for other in [&at(9).to_string(), &Token::default().to_string(), "garbage", "17", "7-", "-7", "7-g!"]
        {
            assert!(!is_foreign(other), "{other}");
        }
    }

    #[test]
    fn format_2_is_written_only_for_a_fallback_and_reads_back() {
        assert_eq!(Since { at: at(9), fallback: None }.with_count(9), at(9).to_string());
        for fallback in [at(3), Token::default()] {
            let since = Since { at: at(9), fallback: Some(fallback.clone()) };
            let text = since.with_count(9);
            assert_eq!(text, format!("{}.{fallback}", at(9)));
            assert_eq!((text.parse(), text.parse()), (Ok(since), Ok(fallback)));
            for damaged in [&text[..text.len() - 1], &format!("{text}.{}", at(1)), &format!("{}.", at(9))] {
                assert!(damaged.parse::<Since>().is_err(), "{damaged}");
            }
        }
    }
}
