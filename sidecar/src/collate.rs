//! Comparing view keys as the nodes do, straight from their JSON text.

mod choice;
mod icu;
mod primaries;

use std::borrow::Cow;
use std::cmp::Ordering;

use sectional_cluster::json;
use sectional_core::Refusal;

pub(crate) use choice::Choices;
pub use choice::Strings;

/// The order in which a node sorts a view's keys.
#[derive(Clone, Copy)]
pub enum Collation {
    /// CouchDB's: JSON types in order, and strings by ICU's root locale.
    Icu(&'static Strings),
    /// PouchDB's: the same, with strings by code point.
    CodePoints,
    /// CouchDB's `"collation": "raw"`, which is Erlang's order of terms.
    Raw,
}

impl Collation {
    /// Fails if the nodes may put this JSON value in another place than `compare` does.
    #[inline]
    pub fn check(self, key: &[u8]) -> Result<(), Refusal> {
        match self {
            Collation::Icu(strings) => strings.check(key),
            _ => Ok(()),
        }
    }

    /// A sentence on the releases of ICU that are involved, if any are.
    pub(crate) fn describe(self) -> String {
        match self {
            Collation::Icu(strings) => strings.describe(),
            _ => String::new(),
        }
    }

    /// Compares two JSON values. Text that is not JSON gets some order, and no panic.
    #[inline]
    pub fn compare(self, a: &[u8], b: &[u8]) -> Ordering {
        match (a.first(), b.first()) {
            (Some(b'"'), Some(b'"')) => self.strings(a, b),
            _ => self.walk(a, b),
        }
    }

    /// Arrays and objects compare item by item, so both texts can be read token by token, in step.
    fn walk(self, mut a: &[u8], mut b: &[u8]) -> Ordering {
        loop {
            let (x, y) = (take_token(&mut a), take_token(&mut b));
            let order = match (x.first(), y.first()) {
                (None, None) => return Ordering::Equal,
                _ if x == y => continue,
                (Some(b'"'), Some(b'"')) => self.strings(x, y),
                (Some(b'-' | b'0'..=b'9'), Some(b'-' | b'0'..=b'9')) => numbers(x, y),
                (x, y) => self.rank(x).cmp(&self.rank(y)),
            };
            if order.is_ne() {
                return order;
            }
        }
    }

    /// The place of a token's type, by its first byte. The end of a list comes before any item.
    fn rank(self, first: Option<&u8>) -> usize {
        let order: &[u8] = if matches!(self, Collation::Raw) { b"0fnt{[\"" } else { b"nft0\"[{" };
        let first = first.map(|first| if matches!(first, b'-' | b'0'..=b'9') { b'0' } else { *first });
        order.iter().position(|kind| Some(*kind) == first).map_or(0, |at| at + 1)
    }

    #[inline]
    fn strings(self, a: &[u8], b: &[u8]) -> Ordering {
        let Some(at) = first_difference(a, b) else { return a.len().cmp(&b.len()) };
        let icu = match self {
            Collation::Icu(strings) => strings.icu(),
            _ => None,
        };
        // Fast path: if the first differing characters are unescaped and have different places, they decide.
        if !a[at.saturating_sub(5)..at].contains(&b'\\') {
            let place = |byte: u8| match (icu, byte) {
                (Some(icu), _) => icu.places[usize::from(byte)],
                (_, b'"') => 1,
                (_, b'\\') => 0,
                _ => byte,
            };
            let (x, y) = (place(a[at]), place(b[at]));
            if x != y && x != 0 && y != 0 {
                return x.cmp(&y);
            }
            if let Some(order) = icu.and_then(|icu| icu.primaries.decide(a, b, at)) {
                return order;
            }
        }
        let (a, b) = (unquoted(a), unquoted(b));
        icu.map_or_else(|| a.cmp(&b), |icu| icu.compare(&a, &b))
    }
}

/// Whether two JSON values are the same, however they are spelled.
pub(crate) fn is_same(a: &[u8], b: &[u8]) -> bool {
    Collation::CodePoints.compare(a, b).is_eq()
}

/// The content of a raw JSON string, without its quotes and with its escapes decoded.
#[inline]
pub fn unquoted(raw: &[u8]) -> Cow<'_, [u8]> {
    let inner = raw.get(1..raw.len().saturating_sub(1)).unwrap_or_default();
    match inner.contains(&b'\\').then(|| json::text(raw)).flatten() {
        Some(text) => Cow::Owned(text.into_owned().into_bytes()),
        None => Cow::Borrowed(inner),
    }
}

#[inline]
fn first_difference(a: &[u8], b: &[u8]) -> Option<usize> {
    let mut at = 0;
    while let (Some(x), Some(y)) = (a[at..].first_chunk(), b[at..].first_chunk()) {
        match u64::from_le_bytes(*x) ^ u64::from_le_bytes(*y) {
            0 => at += 8,
            bits => return Some(at + bits.trailing_zeros() as usize / 8),
        }
    }
    a[at..].iter().zip(&b[at..]).position(|(x, y)| x != y).map(|more| at + more)
}

fn take_token<'a>(text: &mut &'a [u8]) -> &'a [u8] {
    let start = text.iter().position(|byte| !matches!(byte, b',' | b':' | ..=b' ')).unwrap_or(text.len());
    let end = match text.get(start) {
        Some(b'[' | b'{' | b']' | b'}') => start + 1,
        _ => json::value_end(text, start).unwrap_or(text.len()),
    };
    let token = &text[start..end];
    *text = &text[end..];
    token
}

fn numbers(a: &[u8], b: &[u8]) -> Ordering {
    let whole = |text: &[u8]| text.iter().all(u8::is_ascii_digit);
    if whole(a) && whole(b) {
        return (a.len(), a).cmp(&(b.len(), b));
    }
    fn parse<T: std::str::FromStr>(text: &[u8]) -> Option<T> {
        str::from_utf8(text).ok()?.parse().ok()
    }
    match (parse::<i128>(a), parse::<i128>(b)) {
        (Some(a), Some(b)) => a.cmp(&b),
        _ => parse::<f64>(a).partial_cmp(&parse(b)).unwrap_or(Ordering::Equal),
    }
}
