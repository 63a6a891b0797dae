//! Decoding and encoding the parts of a request URI as CouchDB does.

mod mapped;

use std::borrow::Cow;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, utf8_percent_encode};

pub use self::mapped::{Form, check_database, public_path, restore};
use crate::Refusal;

/// Splits a request target into its path and its query.
pub fn split(target: &[u8]) -> (&[u8], &[u8]) {
    match memchr::memchr(b'?', target) {
        Some(at) => (&target[..at], &target[at + 1..]),
        None => (target, &[]),
    }
}

/// The path's parts, still encoded. Empty ones do not count.
pub fn parts(path: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    path.split(|byte| *byte == b'/').filter(|part| !part.is_empty())
}

/// Decodes one part, once. `+` is a space, and a `%` that starts no escape stands for itself.
pub fn decode(part: &[u8]) -> Result<Cow<'_, str>, Refusal> {
    let not_utf8 = || Refusal::bad_request("The URL is not valid UTF-8.");
    if !part.iter().any(|byte| matches!(byte, b'%' | b'+')) {
        return str::from_utf8(part).map(Cow::Borrowed).map_err(|_| not_utf8());
    }
    let spaced = Vec::from_iter(part.iter().map(|byte| if *byte == b'+' { b' ' } else { *byte }));
    let bytes = Vec::from_iter(percent_decode(&spaced));
    String::from_utf8(bytes).map(Cow::Owned).map_err(|_| not_utf8())
}

/// Escapes each `+`, so that `decode` reads the path as nodes with `decode_plus_to_space = false` do.
pub fn with_literal_plus(path: &[u8]) -> Vec<u8> {
    path.split(|byte| *byte == b'+').collect::<Vec<_>>().join(&b"%2B"[..])
}

/// Text as CouchDB writes it into the query of a redirect to its login page.
pub fn encode_for_redirect(text: &str) -> String {
    encode(text).replace("%3A", ":").replace('~', "%7E")
}

/// Which bytes need no escape. A table is used since the test runs for every request in nginx.
const PLAIN: [bool; 256] = {
    let mut table = [false; 256];
    let mut byte = 0;
    while byte < 256 {
        table[byte] =
            matches!(byte as u8, b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'-' | b'.' | b'_' | b'~');
        byte += 1;
    }
    table
};

#[inline]
pub(crate) fn is_plain(text: &[u8]) -> bool {
    text.iter().all(|byte| PLAIN[usize::from(*byte)])
}

/// Appends text as one path part or query value. Every kind of node decodes it to the same text.
#[inline]
pub fn push_encoded(out: &mut Vec<u8>, text: &str) {
    if is_plain(text.as_bytes()) { out.extend_from_slice(text.as_bytes()) } else { push_escaped(out, text) }
}

#[inline(never)]
fn push_escaped(out: &mut Vec<u8>, text: &str) {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    out.extend(utf8_percent_encode(text, ESCAPED).flat_map(str::bytes));
}

/// Appends `/id` or `/id/attachment`, with the slashes that CouchDB expects left bare.
pub fn push_doc_path(out: &mut Vec<u8>, id: &str, attachment: Option<&str>) {
    out.push(b'/');
    let prefix = ["_design/", "_local/"].into_iter().find(|prefix| id.starts_with(prefix));
    let prefix = prefix.unwrap_or_default();
    out.extend_from_slice(prefix.as_bytes());
    push_encoded(out, &id[prefix.len()..]);
    let Some(name) = attachment else { return };
    out.push(b'/');
    // A bare slash beside another, or at an end, would be dropped with its empty part.
    if name.split('/').any(str::is_empty) {
        return push_encoded(out, name);
    }
    for part in name.split('/') {
        push_encoded(out, part);
        out.push(b'/');
    }
    out.pop();
}

fn written(write: impl FnOnce(&mut Vec<u8>)) -> String {
    let mut out = Vec::new();
    write(&mut out);
    String::from_utf8(out).unwrap_or_default()
}

/// Text as one path part or query value.
pub fn encode(text: &str) -> String {
    written(|out| push_encoded(out, text))
}

/// The path of a document or attachment within its database.
pub fn doc_path(id: &str, attachment: Option<&str>) -> String {
    written(|out| push_doc_path(out, id, attachment))
}

/// The query's names and values, decoded.
pub fn query_pairs(query: &[u8]) -> impl Iterator<Item = Result<(Cow<'_, str>, Cow<'_, str>), Refusal>> {
    query.split(|byte| matches!(byte, b'&' | b';')).filter(|pair| !pair.is_empty()).map(|pair| {
        let (name, value) = match memchr::memchr(b'=', pair) {
            Some(at) => (&pair[..at], &pair[at + 1..]),
            None => (pair, &[][..]),
        };
        Ok((decode(name)?, decode(value)?))
    })
}

/// What is left of a raw request target below the location prefix `mount`.
///
/// nginx matched the location on a path that it had decoded and cleaned. A target that only
/// reaches the prefix through that cleaning is refused.
pub fn below_mount<'a>(target: &'a [u8], mount: &[u8]) -> Result<&'a [u8], Refusal> {
    let mut rest = target;
    for expected in parts(mount) {
        let start = rest.iter().position(|byte| *byte != b'/').unwrap_or(rest.len());
        let tail = &rest[start..];
        let end = tail.iter().position(|byte| matches!(byte, b'/' | b'?')).unwrap_or(tail.len());
        if &tail[..end] != expected && decode(&tail[..end])?.as_bytes() != expected {
            return Err(Refusal::bad_request("The path does not begin with its location's prefix."));
        }
        rest = &tail[end..];
    }
    Ok(rest)
}

/// Whether the `..` parts below a database, as nginx reads them, climb out of that database.
pub(crate) fn climbs<'a>(below: impl Iterator<Item = &'a str>) -> bool {
    let mut depth = 0usize;
    for part in below.flat_map(|part| part.split('/')) {
        match part {
            "" | "." => {}
            ".." if depth == 0 => return true,
            ".." => depth -= 1,
            _ => depth += 1,
        }
    }
    false
}
