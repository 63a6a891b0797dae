//! From the bytes that an editor saved to plain JSON, with every line and column in place.

use super::MapError;

/// Decodes UTF-8 or UTF-16, and blanks comments and trailing commas.
pub(super) fn to_json(bytes: &[u8]) -> Result<Vec<u8>, MapError> {
    let mut json = decode(bytes)?.into_bytes();
    blank_extras(&mut json)?;
    if json.trim_ascii().is_empty() {
        return Err(MapError::new("line 1", "the file is empty"));
    }
    Ok(json)
}

fn decode(bytes: &[u8]) -> Result<String, MapError> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
        match String::from_utf16(&units) {
            Ok(text) if odd.is_empty() => Ok(text),
            _ => Err(MapError::new("encoding", "the file is damaged UTF-16; save it as UTF-8")),
        }
    };
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err(MapError::new("encoding", "the file is UTF-32 or binary; save it as UTF-8"));
        }
        [0x1f, 0x8b, ..] => return Err(MapError::new("encoding", "the file is gzipped; unpack it")),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => match str::from_utf8(bytes) {
            Ok(text) => text.to_string(),
            Err(error) => {
                let cause = "the text is not UTF-8; save the file as UTF-8";
                return Err(MapError::new(line_of(bytes, error.valid_up_to()), cause));
            }
        },
    };
    Ok(text.trim_start_matches('\u{feff}').to_string())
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
