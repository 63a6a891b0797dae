//! A request whose path nginx has changed, as `rewrite` and a URI in `proxy_pass` do.
//!
//! nginx changes a path in its decoded form, in which the id `a%2Fb` looks like the attachment `b` of `a`, and
//! `a%2Bb` like the id `a b`. So each part that came from the client is given its own spelling back.

use std::ops::Range;

use memchr::memmem;
use percent_encoding::percent_decode;

use super::{decode, parts, split};
use crate::Refusal;

/// How nginx means the text of a changed path.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// A path alone, in which `%` and `?` stand for themselves: what `rewrite` leaves.
    Decoded,
    /// A path and a query, to be sent as they are: what the variables of a `proxy_pass` give.
    Encoded,
}

/// Spells `text` as a request target, with the escapes that its parts had in the target `asked`.
///
/// It is refused if only a piece of such a part is left, since that could name another document.
pub fn restore(text: &[u8], form: Form, asked: &[u8]) -> Result<Vec<u8>, Refusal> {
    let asked_path = split(asked).0;
    let path = text.strip_suffix(&asked[asked_path.len()..]).unwrap_or(text);
    let mut pieces: Vec<Vec<u8>> = Vec::new();
    // Parts are looked for from the last to the first, each before the one that followed it.
    let (mut unsearched, mut unwritten) = (path.len(), path.len());
    for part in parts(asked_path).collect::<Vec<_>>().into_iter().rev() {
        let before = &path[..unsearched];
        if !part.contains(&b'%') {
            unsearched = find_whole(before, part).unwrap_or(unsearched);
        } else if let Some(found) = find_escaped(before, part, text)? {
            pieces.extend([spell(&path[found.end..unwritten], form), part.to_vec()]);
            (unsearched, unwritten) = (found.start, found.start);
        }
    }
    pieces.push(spell(&path[..unwritten], form));
    pieces.reverse();
    if form == Form::Encoded {
        pieces.push(text[path.len()..].to_vec());
    }
    Ok(pieces.concat())
}

fn spell(piece: &[u8], form: Form) -> Vec<u8> {
    let mut out = Vec::with_capacity(piece.len());
    for &byte in piece {
        match (byte, form) {
            (b'%', Form::Decoded) => out.extend_from_slice(b"%25"),
            (b'?', Form::Decoded) => out.extend_from_slice(b"%3F"),
            _ => out.push(byte),
        }
    }
    out
}

/// Where `part` last stands in `text` between slashes.
fn find_whole(text: &[u8], part: &[u8]) -> Option<usize> {
    let is_edge = |at: Option<usize>| at.and_then(|at| text.get(at)).is_none_or(|byte| *byte == b'/');
    memmem::rfind_iter(text, part).find(|at| is_edge(at.checked_sub(1)) && is_edge(Some(at + part.len())))
}

/// Where a part with escapes last stands in `before`: as it was sent, decoded, or cleaned as well.
fn find_escaped(before: &[u8], part: &[u8], whole: &[u8]) -> Result<Option<Range<usize>>, Refusal> {
    let decoded = Vec::from_iter(percent_decode(part));
    let cleaned = clean(&decoded);
    // A slash at either end of the part cannot be told from the one beside it, and an empty step does no harm.
    let start = decoded.iter().take_while(|byte| **byte == b'/').count();
    let inner = &decoded[start..decoded.iter().rposition(|byte| *byte != b'/').map_or(start, |at| at + 1)];
    let mut spellings = vec![part];
    if let Some(cleaned) = &cleaned {
        spellings.push(cleaned);
        // With `merge_slashes off`, empty steps stay.
        if parts(inner).eq(parts(cleaned)) {
            spellings.push(inner);
        }
    }
    let places =
        spellings.iter().filter_map(|text| memmem::rfind(before, text).map(|at| at..at + text.len()));
    let found = places.max_by_key(|place| (place.end, place.len()));
    let is_gone = |cleaned: Vec<u8>| !has_piece_of(whole, &decoded) && !has_piece_of(whole, &cleaned);
    if found.is_none() && !cleaned.is_some_and(is_gone) {
        return Err(inexact());
    }
    Ok(found)
}

/// A decoded part as nginx leaves it, with no empty, `.` or `..` steps. `None` if nothing of it is left, or if it
/// takes a step of another part with it.
fn clean(decoded: &[u8]) -> Option<Vec<u8>> {
    let mut steps = Vec::new();
    for step in parts(decoded) {
        match step {
            b"." => {}
            b".." => drop(steps.pop()?),
            _ => steps.push(step),
        }
    }
    Some(steps.join(&b'/')).filter(|cleaned| !cleaned.is_empty())
}

/// Whether `text` has a byte of `decoded` that would be misread there, between the same neighbours.
fn has_piece_of(text: &[u8], decoded: &[u8]) -> bool {
    let misread = (0..decoded.len()).filter(|at| b"/+%?".contains(&decoded[*at]));
    misread
        .map(|at| &decoded[at.saturating_sub(1)..decoded.len().min(at + 2)])
        .any(|piece| memmem::find(text, piece).is_some())
}

fn inexact() -> Refusal {
    Refusal::bad_request("nginx changes this path, and an escape in it, such as %2F, cannot be kept exact.")
}

/// Refuses a target in which `restore` has joined two parts of `text` into a database's name. The first may have
/// been the one database that the configuration meant to be reached.
pub fn check_database(text: &[u8], restored: &[u8]) -> Result<(), Refusal> {
    let slashes = |target| match parts(split(target).0).next() {
        Some(name) => percent_decode(name).filter(|byte| *byte == b'/').count(),
        None => 0,
    };
    if slashes(restored) > slashes(text) { Err(inexact()) } else { Ok(()) }
}

/// The path by which a client reaches the cluster's `path`, given that its request for `asked` went to `sent`.
pub fn public_path(asked: &[u8], sent: &[u8], path: &[u8]) -> Vec<u8> {
    let is_same = |one: &[u8], other: &[u8]| one == other || decode(one) == decode(other);
    let (mut outer, mut inner) = (Vec::from_iter(parts(asked)), Vec::from_iter(parts(sent)));
    while outer.last().zip(inner.last()).is_some_and(|(outer, inner)| is_same(outer, inner)) {
        outer.pop();
        inner.pop();
    }
    let mut rest = path;
    for expected in inner {
        let below = rest.strip_prefix(b"/").unwrap_or(rest);
        let end = below.iter().position(|byte| matches!(byte, b'/' | b'?')).unwrap_or(below.len());
        if !is_same(&below[..end], expected) {
            return path.to_vec();
        }
        rest = &below[end..];
    }
    let mut public = Vec::from_iter(outer.iter().flat_map(|part| [b"/", *part].concat()));
    public.extend_from_slice(rest);
    if public.is_empty() { b"/".to_vec() } else { public }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::uri::encode;

    fn restored(text: &str, form: Form, asked: &str) -> Option<String> {
        restore(text.as_bytes(), form, asked.as_bytes()).ok().map(|target| String::from_utf8(target).unwrap())
    }

    #[test]
    fn a_part_gets_its_spelling_back_wherever_it_went() {
        use Form::*;
        for (asked, text, form, sent) in [
            ("/v1/a%2Fb", "/shop/a/b", Decoded, Some("/shop/a%2Fb")),
            ("/v1/a%2Fb/a/b", "/shop/a/b/a/b", Decoded, Some("/shop/a%2Fb/a/b")),
            ("/v1/a/b/a%2Fb", "/shop/a/b/a/b", Decoded, Some("/shop/a/b/a%2Fb")),
            ("/v1/http%3A%2F%2Fx", "/shop/http:/x", Decoded, Some("/shop/http%3A%2F%2Fx")),
            ("/v1/%2525/%25", "/shop/%25/%", Decoded, Some("/shop/%2525/%25")),
            ("/u/a%2Bb/photo", "/users/user:a+b/p.png", Decoded, Some("/users/user:a%2Bb/p.png")),
            ("/v1/a+b", "/shop/a+b", Decoded, Some("/shop/a+b")),
            ("/db/a%2Fb", "/pages/100%?", Decoded, Some("/pages/100%25%3F")),
            ("/v1/a%2Fb?x=1", "/shop/a%2Fb?x=1", Decoded, Some("/shop/a%2Fb")),
            ("/db/a%2Fb?x=1", "/db/a%2Fb?x=1", Encoded, Some("/db/a%2Fb?x=1")),
            ("/v1/a%2Bb?key=a+b", "/shop/a+b?key=a+b", Encoded, Some("/shop/a%2Bb?key=a+b")),
            ("/v1/what%3F", "/shop/what?", Encoded, Some("/shop/what%3F")),
            ("/db/a%2Fb", "/_session?basic=true", Encoded, Some("/_session?basic=true")),
            ("/u/user-a%2Bb", "/users/a+b", Decoded, None),
            ("/x%2Fy/z", "/z/x/y", Decoded, None),
            ("/v1/%2F", "/shop/", Decoded, None),
            ("/v1/%2E", "/shop/", Decoded, None),
            ("/v1/secret/..%2Fx", "/shop/x", Decoded, None),
        ] {
            assert_eq!(restored(text, form, asked).as_deref(), sent, "{asked}");
        }
    }

    #[test]
    fn the_client_cannot_lengthen_a_databases_name() {
        assert!(check_database(b"/shop/x/doc", b"/shop%2Fx/doc").is_err());
        assert!(check_database(b"/team%2Fdb/a/b", b"/team%2Fdb/a%2Fb").is_ok());
    }

    #[test]
    fn a_path_is_published_as_the_request_was() {
        for (asked, sent, path, public) in [
            ("/db/a", "/db/a", "/db/a", "/db/a"),
            ("/couch/couch", "/couch", "/couch/new", "/couch/couch/new"),
            ("/app/", "/shop/", "/shop/new", "/app/new"),
            ("/app/a%2fb", "/shop/a%2fb", "/shop/a%2Fb", "/app/a%2Fb"),
            ("/app/a", "/shop/a", "/shopping/a", "/shopping/a"),
            ("/a", "/shop/a", "/shop", "/"),
        ] {
            assert_eq!(public_path(asked.as_bytes(), sent.as_bytes(), path.as_bytes()), public.as_bytes());
        }
    }

    proptest! {
        #[test]
        fn no_id_is_misread(names in prop::collection::vec("[ab/+%?. 25]{1,5}", 1..3), merges: bool) {
            // Those two are steps of the path to any client.
            let names = Vec::from_iter(names.into_iter().filter(|name| !matches!(&name[..], "." | "..")));
            let asked: String = names.iter().map(|name| format!("/{}", encode(name))).collect();
            let plain = format!("/{}", names.join("/"));
            let text = match (merges, clean(plain.as_bytes())) {
                (true, Some(cleaned)) => [b"/", &cleaned[..]].concat(),
                (true, None) => b"/".to_vec(),
                (false, _) if plain.contains('.') => return Ok(()),
                (false, _) => plain.into_bytes(),
            };
            match restore(&text, Form::Decoded, asked.as_bytes()) {
                Ok(sent) => prop_assert_eq!(Vec::from_iter(parts(&sent).map(|part| decode(part).unwrap())), names),
                Err(_) => prop_assert!(names.iter().any(|name| clean(name.as_bytes()).is_none())),
            }
        }
    }
}
