//! What a request's headers say about the reply that its client wants.

use hyper::HeaderMap;
use hyper::header::{HOST, HeaderName, HeaderValue};

pub const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");

/// The host that the client named.
pub fn host(headers: &HeaderMap) -> Option<&HeaderValue> {
    headers.get(FORWARDED_HOST).or(headers.get(HOST))
}

/// Whether an `Accept` header allows a media type, by the rules that a node applies.
pub fn accepts(accept: Option<&str>, kind: &str) -> bool {
    let family = format!("{}/*", kind.split('/').next().unwrap_or_default());
    let ranges = accept.unwrap_or("*/*").split(',').map(|range| {
        let mut parts = range.split(';').map(str::trim);
        let name = parts.next().unwrap_or_default();
        (name, parts.find_map(|part| part.strip_prefix("q=")?.parse::<f32>().ok()) == Some(0.0))
    });
    let names_it = |name: &str| name.eq_ignore_ascii_case(kind) || name.eq_ignore_ascii_case(&family);
    ranges.clone().any(|(name, refused)| !refused && (names_it(name) || name == "*/*"))
        && !ranges.clone().any(|(name, refused)| refused && names_it(name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_type_is_accepted_by_its_name_or_a_wildcard_unless_its_weight_is_zero() {
        for (accept, want) in [
            (None, true),
            (Some("text/html, */*;q=0.8"), true),
            (Some("application/*"), true),
            (Some("text/html"), false),
            (Some("*/*, application/json; q=0"), false),
        ] {
            assert_eq!(accepts(accept, "application/json"), want, "{accept:?}");
        }
    }
}
