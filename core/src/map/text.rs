//! From the bytes that an editor saved to plain JSON, with every line and column in place.

use super::MapError;

/// Decodes UTF-8, or UTF-16 with its byte order mark, and blanks comments and trailing commas.
pub(super) fn to_json(bytes: &[u8]) -> Result<Vec<u8>, MapError> {
    let json = encoding_rs::UTF_8.decode(bytes).0.into_owned();
    if let Some(at) = json.find(['\0', char::REPLACEMENT_CHARACTER]) {
        return Err(MapError::new(
            line_of(json.as_bytes(), at),
            "the text is not UTF-8; save the file as UTF-8",
        ));
    }
    let mut json = json.into_bytes();
    blank_extras(&mut json)?;
    if json.trim_ascii().is_empty() {
        return Err(MapError::new("line 1", "the file is empty"));
    }
    Ok(json)
}

fn line_of(bytes: &[u8], at: usize) -> String {
    format!("line {}", 1 + memchr::memchr_iter(b'\n', &bytes[..at]).count())
}

fn blank_extras(json: &mut [u8]) -> Result<(), MapError> {
    let mut at = 0;
    let mut comma = None;
    while at < json.len() {
        let rest = &json[at..];
        let comment = match rest {
            [b'#', ..] | [b'/', b'/', ..] => memchr::memchr2(b'\n', b'\r', rest).unwrap_or(rest.len()),
            [b'/', b'*', body @ ..] => match memchr::memmem::find(body, b"*/") {
                Some(end) => end + 4,
                None => return Err(MapError::new(line_of(json, at), "a /* comment is never closed")),
            },
            // A no-break space, as pasted from a web page.
            [0xc2, 0xa0, ..] => 2,
            [0xe2, 0x80, 0x98..=0x9d, ..] | [b'\'', ..] => {
                let cause = "JSON needs straight double quotes (\"), not single or curly ones";
                return Err(MapError::new(line_of(json, at), cause));
            }
            _ => 0,
        };
        if comment > 0 {
            json[at..at + comment].iter_mut().filter(|byte| **byte != b'\n').for_each(|byte| *byte = b' ');
            at += comment;
            continue;
        }
        match (json[at], comma) {
            (byte, _) if byte.is_ascii_whitespace() => {}
            (b',', _) => comma = Some(at),
            (b']' | b'}', Some(trailing)) => (json[trailing], comma) = (b' ', None),
            (b'"', _) => {
                comma = None;
                at += 1;
                while at < json.len() && json[at] != b'"' {
                    at += if json[at] == b'\\' { 2 } else { 1 };
                }
            }
            _ => comma = None,
        }
        at += 1;
    }
    Ok(())
}
