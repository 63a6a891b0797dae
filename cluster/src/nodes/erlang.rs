//! Writing the few Erlang terms that CouchDB wants back in sequences and bookmarks.

use serde_json::Value;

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
