//! Which of a request's headers say who its client is, and for how long.

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};

/// Whether a header can carry a login. `name` may be in any case.
///
/// CouchDB's proxy authentication can be given any names, so every `X-` header counts, but for
/// those that are known to mean something else.
pub fn is_credential(name: &[u8]) -> bool {
    const OTHERS: [&str; 9] = [
        "x-forwarded-for",
        "x-forwarded-host",
        "x-forwarded-proto",
        "x-real-ip",
        "x-request-id",
        "x-http-method",
        "x-couch-full-commit",
        "x-couch-request-id",
        "x-sectional-",
    ];
    let begins_with =
        |start: &str| name.get(..start.len()).is_some_and(|ours| ours.eq_ignore_ascii_case(start.as_bytes()));
    let is_custom = begins_with("x-") && !OTHERS.into_iter().any(begins_with);
    is_custom || name.eq_ignore_ascii_case(b"authorization") || name.eq_ignore_ascii_case(b"cookie")
}

/// Whether an `Authorization` header has a name and a password.
pub fn is_password(authorization: &[u8]) -> bool {
    authorization.starts_with(b"Basic ")
}

/// The names of all users whom a node may look up for a request with these `Authorization` and `Cookie` headers.
/// `None` means that a node might read them in another way.
pub fn claimed_names(authorization: &[&[u8]], cookies: &[&[u8]]) -> Option<Vec<String>> {
    const SESSION: &str = "AuthSession";
    let name = |pair: Vec<u8>| String::from_utf8(pair[..memchr::memchr(b':', &pair)?].into()).ok();
    let mut names = Vec::new();
    match authorization {
        [] => {}
        [token] if token.starts_with(b"Bearer ") => {}
        [password] => names.push(name(BASE64_STANDARD.decode(password.strip_prefix(b"Basic ")?).ok()?)?),
        _ => return None,
    }
    for cookie in cookies {
        for at in memchr::memmem::find_iter(cookie, SESSION) {
            let value =
                cookie[at + SESSION.len()..].strip_prefix(b"=")?.split(|byte| *byte == b';').next()?;
            if !value.is_empty() {
                names.push(name(BASE64_URL_SAFE_NO_PAD.decode(value).ok()?)?);
            }
        }
    }
    Some(names)
}

/// The Unix time in seconds at which the token in an `Authorization` header expires, if it does.
/// A token that cannot be read counts as expired. Only a node checks its signature.
pub fn token_expiry(authorization: &[u8]) -> Option<u64> {
    let (scheme, token) = authorization.split_at_checked("Bearer ".len())?;
    if !scheme.eq_ignore_ascii_case(b"Bearer ") {
        return None;
    }
    let payload = token.split(|byte| *byte == b'.').nth(1).unwrap_or_default();
    let text = BASE64_URL_SAFE_NO_PAD.decode(payload).unwrap_or_default();
    match serde_json::from_slice::<Claims>(&text) {
        Ok(claims) => claims.exp.map(|exp| exp as u64),
        Err(_) => Some(0),
    }
}

#[derive(serde::Deserialize)]
struct Claims {
    exp: Option<f64>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_user_that_a_login_may_name_is_found_or_else_none_is() {
        let (ann, bob) = (&b"Basic YW5uOnB3"[..], &b"a=1; AuthSession=Ym9iOjE6eA; b=2"[..]);
        assert_eq!(claimed_names(&[ann], &[bob]).unwrap(), ["ann", "bob"]);
        assert_eq!(claimed_names(&[b"Bearer x"], &[b"AuthSession="]), Some(Vec::new()));
        assert_eq!([claimed_names(&[ann, ann], &[]), claimed_names(&[b"basic YW5uOnB3"], &[])], [None, None]);
        for cookie in
            ["AuthSession = Ym9iOjE6eA", "AuthSession=\"Ym9iOjE6eA\"", "AuthSession=Ym9iOjE6eA, b=2"]
        {
            assert_eq!(claimed_names(&[], &[cookie.as_bytes()]), None, "{cookie}");
        }
    }

    #[test]
    fn a_token_that_cannot_be_read_has_expired() {
        let expiry = |claims: &str| {
            token_expiry(format!("Bearer e30.{}.x", BASE64_URL_SAFE_NO_PAD.encode(claims)).as_bytes())
        };
        assert_eq!([r#"{"exp":17.9}"#, r#"{"sub":"ann"}"#].map(expiry), [Some(17), None]);
        assert_eq!([r#"{"exp":"17"}"#, r#"{"exp":1,"exp":9}"#, "{"].map(expiry), [Some(0); 3]);
        assert_eq!(token_expiry(b"Basic YTpi"), None);
    }
}
