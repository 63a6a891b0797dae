//! The few Erlang terms that CouchDB has in sequences and bookmarks.

use std::collections::BTreeMap;
use std::io::Read;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde_json::Value;

/// The most bytes of another server's `seq` that are read. It has room for several hundred shards.
const LONGEST_TERM: usize = 64 << 10;

pub fn push_integer(out: &mut Vec<u8>, number: i64) {
    if let Ok(byte) = u8::try_from(number) {
        return out.extend([97, byte]);
    }
    if let Ok(word) = i32::try_from(number) {
        out.push(98);
        return out.extend(word.to_be_bytes());
    }
    let digits = 8 - number.unsigned_abs().leading_zeros() as usize / 8;
    out.extend([110, digits as u8, u8::from(number < 0)]);
    out.extend(&number.unsigned_abs().to_le_bytes()[..digits]);
}

pub fn push_binary(out: &mut Vec<u8>, bytes: &[u8]) {
    out.push(109);
    out.extend((bytes.len() as u32).to_be_bytes());
    out.extend(bytes);
}

fn push_atom(out: &mut Vec<u8>, name: &str) {
    out.extend([119, name.len() as u8]);
    out.extend(name.as_bytes());
}

fn push_list<T>(out: &mut Vec<u8>, items: impl ExactSizeIterator<Item = T>, push: impl Fn(&mut Vec<u8>, T)) {
    if items.len() > 0 {
        out.push(108);
        out.extend((items.len() as u32).to_be_bytes());
        items.for_each(|item| push(out, item));
    }
    out.push(106);
}

/// Writes JSON as the terms in which CouchDB holds it.
fn push_json(out: &mut Vec<u8>, value: &Value) {
    match value {
        Value::Null | Value::Bool(_) => push_atom(out, &value.to_string()),
        Value::Number(number) => match number.as_i64() {
            Some(integer) => push_integer(out, integer),
            None => {
                out.push(70);
                out.extend(number.as_f64().unwrap_or_default().to_be_bytes());
            }
        },
        Value::String(text) => push_binary(out, text.as_bytes()),
        Value::Array(items) => push_list(out, items.iter(), push_json),
        Value::Object(fields) => {
            out.extend([104, 1]);
            push_list(out, fields.iter(), |out, (name, value)| {
                out.extend([104, 2]);
                push_binary(out, name.as_bytes());
                push_json(out, value);
            });
        }
    }
}

/// A whole term: a list of pairs of an atom and a JSON value.
pub fn property_list(pairs: &[(&str, &Value)]) -> Vec<u8> {
    let mut out = vec![131];
    push_list(&mut out, pairs.iter(), |out, (name, value)| {
        out.extend([104, 2]);
        push_atom(out, name);
        push_json(out, value);
    });
    out
}

/// The term after the dash of a `seq`, without its first byte, unless it is longer than `most`.
pub(crate) fn unpack(packed: &str, most: usize) -> Option<Vec<u8>> {
    let mut term = Vec::new();
    match BASE64_URL_SAFE_NO_PAD.decode(packed).ok()?.as_slice() {
        [131, 80, _, _, _, _, deflated @ ..] => {
            flate2::read::ZlibDecoder::new(deflated).take(most as u64 + 1).read_to_end(&mut term).ok()?;
        }
        [131, plain @ ..] => term.extend_from_slice(plain),
        _ => return None,
    }
    (term.len() <= most).then_some(term)
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn bytes(&mut self, count: u64) -> Option<&'a [u8]> {
        self.0.split_off(..usize::try_from(count).ok()?)
    }

    /// A big-endian number of this many bytes.
    fn number(&mut self, width: u64) -> Option<u64> {
        Some(self.bytes(width)?.iter().fold(0, |number, byte| number << 8 | u64::from(*byte)))
    }

    fn skip(&mut self, tags: &[u8]) -> Option<()> {
        self.0.strip_prefix(tags).map(|rest| self.0 = rest)
    }

    fn integer(&mut self) -> Option<u64> {
        match self.number(1)? {
            97 => self.number(1),
            98 => self.number(4).filter(|word| *word < 1 << 31),
            110 => {
                let digits = self.number(1).filter(|digits| *digits <= 8)?;
                self.skip(&[0])?;
                Some(self.bytes(digits)?.iter().rev().fold(0, |number, byte| number << 8 | u64::from(*byte)))
            }
            _ => None,
        }
    }

    /// An atom or a binary.
    fn text(&mut self) -> Option<&'a [u8]> {
        let length = match self.number(1)? {
            115 | 119 => self.number(1),
            100 | 118 => self.number(2),
            109 => self.number(4),
            _ => None,
        };
        self.bytes(length?)
    }
}

/// One file of a database on another server.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ShardFile {
    node: Vec<u8>,
    range: [u64; 2],
    uuid: Vec<u8>,
}

/// The positions in CouchDB's `seq`, whose term is `[{Node, [Begin, End], {Position, Uuid, Node}}]`. A shard at 0 is left
/// out. Any other position without a uuid cannot be told from one in another file, and gives `None`.
pub(crate) fn positions_in(seq: &str) -> Option<BTreeMap<ShardFile, u64>> {
    let term = unpack(seq.split_once('-')?.1, LONGEST_TERM)?;
    let (mut reader, mut positions) = (Reader(&term), BTreeMap::new());
    reader.skip(&[108])?;
    for _ in 0..reader.number(4)? {
        reader.skip(&[104, 3])?;
        let node = reader.text()?.to_vec();
        reader.skip(&[108, 0, 0, 0, 2])?;
        let range = [reader.integer()?, reader.integer()?];
        reader.skip(&[106])?;
        if reader.skip(&[97, 0]).is_some() {
            continue;
        }
        reader.skip(&[104, 3])?;
        let (position, uuid, _) = (reader.integer()?, reader.text()?.to_vec(), reader.text()?);
        if position > 0 {
            positions.insert(ShardFile { node, range, uuid }, position);
        }
    }
    (reader.0 == [106]).then_some(positions)
}
