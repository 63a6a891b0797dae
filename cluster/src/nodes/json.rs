//! Finding the parts of JSON text without building a tree, so that they pass through unchanged.
//!
//! Nothing here validates. On malformed text the functions give up, and never panic.

use std::borrow::Cow;

/// The position of the first byte at or after `at` that is not white space.
#[inline]
pub fn skip_space(text: &[u8], mut at: usize) -> usize {
    while at < text.len() && text[at] <= b' ' {
        at += 1;
    }
    at
}

/// The position after the string that opens at `at`.
#[inline]
pub fn string_end(text: &[u8], mut at: usize) -> Option<usize> {
    const ONES: u64 = 0x0101_0101_0101_0101;
    let equal = |word: u64, byte: u8| {
        let rest = word ^ (ONES * u64::from(byte));
        rest.wrapping_sub(ONES) & !rest & (ONES << 7)
    };
    at += 1;
    loop {
        // Most strings are short, and a word at a time beats a call to a vectorised search.
        while let Some(word) = text.get(at..).and_then(|rest| rest.first_chunk()) {
            let word = u64::from_le_bytes(*word);
            let found = equal(word, b'"') | equal(word, b'\\');
            if found != 0 {
                at += found.trailing_zeros() as usize / 8;
                break;
            }
            at += 8;
        }
        match text.get(at)? {
            b'"' => return Some(at + 1),
            b'\\' => at += 2,
            _ => at += 1,
        }
    }
}

/// The position after the value that begins at `at`. A number or word at the very end of the text might be
/// cut short, so it gives `None`.
#[inline]
pub fn value_end(text: &[u8], mut at: usize) -> Option<usize> {
    match text.get(at)? {
        b'"' => return string_end(text, at),
        b'{' | b'[' => {}
        _ => {
            let ends = |byte: &u8| matches!(byte, b',' | b'}' | b']' | ..=b' ');
            return text[at..].iter().position(ends).filter(|length| *length > 0).map(|length| at + length);
        }
    }
    let mut depth = 0usize;
    loop {
        match text.get(at)? {
            b'"' => at = string_end(text, at)? - 1,
            b'{' | b'[' => depth += 1,
            b'}' | b']' if depth == 1 => return Some(at + 1),
            b'}' | b']' => depth -= 1,
            _ => {}
        }
        at += 1;
    }
}

/// Whether `text` is one whole value that opens with this bracket.
fn is_whole(text: &[u8], bracket: u8) -> bool {
    let text = text.trim_ascii();
    text.first() == Some(&bracket) && value_end(text, 0) == Some(text.len())
}

/// Whether `text` is an array, up to its end. Anything else would read as one with fewer items.
pub fn is_list(text: &[u8]) -> bool {
    is_whole(text, b'[')
}

/// As `is_list`, for an object.
pub fn is_object(text: &[u8]) -> bool {
    is_whole(text, b'{')
}

/// An object's fields as raw text: each name with its quotes, and its value.
pub fn fields(object: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let mut at = skip_space(object, 0);
    let mut opener = b'{';
    std::iter::from_fn(move || {
        object.get(at).filter(|byte| **byte == opener)?;
        opener = b',';
        let name = skip_space(object, at + 1);
        object.get(name).filter(|byte| **byte == b'"')?;
        let name_end = string_end(object, name)?;
        let value = skip_space(object, skip_space(object, name_end) + 1);
        let end = value_end(object, value)?;
        at = skip_space(object, end);
        Some((&object[name..name_end], &object[value..end]))
    })
}

/// An array's items as raw text.
pub fn items(array: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut at = skip_space(array, 0);
    let mut opener = b'[';
    std::iter::from_fn(move || {
        array.get(at).filter(|byte| **byte == opener)?;
        opener = b',';
        let value = skip_space(array, at + 1);
        let end = value_end(array, value)?;
        at = skip_space(array, end);
        Some(&array[value..end])
    })
}

/// Whether a raw name, quotes and all, spells `name`.
pub fn is_named(raw: &[u8], name: &str) -> bool {
    let inner = &raw[1..raw.len() - 1];
    inner == name.as_bytes()
        || (inner.len() > name.len() && inner.contains(&b'\\') && text(raw).as_deref() == Some(name))
}

/// The raw value of an object's field. As in CouchDB, the last of a repeated name counts.
pub fn field<'a>(object: &'a [u8], name: &str) -> Option<&'a [u8]> {
    fields(object).filter(|(raw, _)| is_named(raw, name)).last().map(|(_, value)| value)
}

/// The text of a raw string.
pub fn text(raw: &[u8]) -> Option<Cow<'_, str>> {
    let inner = raw.strip_prefix(b"\"")?.strip_suffix(b"\"")?;
    if inner.contains(&b'\\') {
        return serde_json::from_slice(raw).ok().map(Cow::Owned);
    }
    str::from_utf8(inner).ok().map(Cow::Borrowed)
}

pub fn text_field<'a>(object: &'a [u8], name: &str) -> Option<Cow<'a, str>> {
    text(field(object, name)?)
}

/// Whether a document is a deletion.
pub fn is_deletion(doc: &[u8]) -> bool {
    field(doc, "_deleted") == Some(b"true")
}

pub fn number_field(object: &[u8], name: &str) -> Option<u64> {
    str::from_utf8(field(object, name)?).ok()?.parse().ok()
}

/// Text as a JSON string.
pub fn quote(text: &str) -> String {
    serde_json::to_string(text).unwrap_or_default()
}

/// A copy of an object with some fields set, or removed where the value is `None`. Other fields
/// keep their bytes and their order, and new ones go last.
pub fn with_fields(object: &[u8], changes: &[(&str, Option<&[u8]>)]) -> Vec<u8> {
    let mut out = Vec::with_capacity(object.len() + 64);
    let mut push = |name: &[u8], value: &[u8]| {
        out.push(if out.is_empty() { b'{' } else { b',' });
        out.extend_from_slice(name);
        out.push(b':');
        out.extend_from_slice(value);
    };
    let mut done = vec![false; changes.len()];
    for (name, value) in fields(object) {
        match changes.iter().position(|(changed, _)| is_named(name, changed)) {
            Some(at) if std::mem::replace(&mut done[at], true) => {}
            Some(at) => changes[at].1.into_iter().for_each(|value| push(name, value)),
            None => push(name, value),
        }
    }
    for ((name, value), _) in changes.iter().zip(done).filter(|(_, done)| !done) {
        value.iter().for_each(|value| push(quote(name).as_bytes(), value));
    }
    out.extend_from_slice(if out.is_empty() { b"{}" } else { b"}" });
    out
}

/// `before`, then raw items with commas between them, then `after`.
pub fn join<T: AsRef<[u8]>>(before: &str, items: impl IntoIterator<Item = T>, after: &str) -> Vec<u8> {
    let mut out = before.as_bytes().to_vec();
    for (index, item) in items.into_iter().enumerate() {
        if index > 0 {
            out.push(b',');
        }
        out.extend_from_slice(item.as_ref());
    }
    out.extend_from_slice(after.as_bytes());
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_keep_their_bytes() {
        let object = br#" { "a" : [1.10, "x\"]", {"b": null}] , "\u005fid":"caf\u00e9", "n": 12345678901234567890123}"#;
        let list: Vec<_> = items(field(object, "a").unwrap()).collect();
        assert_eq!(list, [&b"1.10"[..], br#""x\"]""#, br#"{"b": null}"#]);
        assert_eq!(text_field(object, "_id").unwrap(), "caf\u{e9}");
        let edited = with_fields(object, &[("a", None), ("_id", Some(b"1")), ("z", Some(b"[]"))]);
        assert_eq!(edited, br#"{"\u005fid":1,"n":12345678901234567890123,"z":[]}"#);
        assert_eq!((items(b"[ ]").count(), fields(b"{ }").count()), (0, 0));
    }

    #[test]
    fn a_value_that_is_cut_short_has_no_end() {
        let whole = br#"{"a":["b\\",{"c":"a longer string \" here"}],"d":12}"#;
        assert_eq!(value_end(whole, 0), Some(whole.len()));
        assert!((0..whole.len()).all(|length| value_end(&whole[..length], 0).is_none()));
    }
}
