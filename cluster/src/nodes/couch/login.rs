//! Logins in URLs: taking them out to send them, and keeping them out of what is shown.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hyper::Uri;
use hyper::header::HeaderValue;
use sectional_core::{Refusal, uri};

/// A user's name and password.
pub type Login = (String, String);

/// The value of a Basic `Authorization` header. It is marked as sensitive, so `Debug` does not show it.
pub fn basic_login(user: &str, password: &str) -> HeaderValue {
    let text = format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}")));
    let mut value = HeaderValue::try_from(text).unwrap_or(HeaderValue::from_static(""));
    value.set_sensitive(true);
    value
}

/// A URL without its `user:password@`, and that login decoded.
///
/// A `/` in the password ends the login early, so what is left may still have a part of it. Show
/// it only through [`shown_url`].
pub fn split_login(url: &str) -> Result<(String, Option<Login>), Refusal> {
    let (scheme, rest) = url.split_once("://").ok_or_else(malformed)?;
    let authority = &rest[..rest.find('/').unwrap_or(rest.len())];
    let Some((login, _)) = authority.rsplit_once('@') else { return Ok((url.into(), None)) };
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let decode = |part: &str| uri::decode(part.replace('+', "%2B").as_bytes()).map(String::from);
    Ok((format!("{scheme}://{}", &rest[login.len() + 1..]), Some((decode(user)?, decode(password)?))))
}

/// The error for a malformed URL. It never repeats the URL, since any part of that could be the password.
pub(super) fn malformed() -> Refusal {
    Refusal::bad_request(
        "A URL must have the form http[s]://[user:password@]host[:port]/path. In a password, write / as %2F.",
    )
}

/// An http or https URL, and its login.
pub(super) fn parse_url(url: &str) -> Result<(Uri, Option<Login>), Refusal> {
    let (url, login) = split_login(url)?;
    let parsed: Uri = url.parse().map_err(|_| malformed())?;
    let (Some("http" | "https"), Some(authority)) = (parsed.scheme_str(), parsed.authority()) else {
        return Err(malformed());
    };
    // `Uri` lets any text pass for a port, such as the password of `http://user:password/db`.
    let has_sound_port =
        authority.port().is_some() || authority.as_str().trim_end_matches(':') == authority.host();
    // The query and the fragment are never sent. An `@` there means that a `/` cut the login short.
    let is_cut = url.split_once(['?', '#']).is_some_and(|(_, unsent)| unsent.contains('@'));
    if has_sound_port && !is_cut { Ok((parsed, login)) } else { Err(malformed()) }
}

/// A URL as logs, errors and listings may have it: with nothing that could be a part of a password.
pub fn shown_url(url: &str) -> String {
    let Ok((parsed, _)) = parse_url(url) else { return "(a malformed URL)".into() };
    let scheme = parsed.scheme_str().unwrap_or_default();
    let place = format!("{}{}", parsed.authority().map_or("", |authority| authority.as_str()), parsed.path());
    // An `@` in the path may be the end of a login whose password has a `/`.
    match place.rsplit_once('@') {
        Some((_, after)) => format!("{scheme}://*****@{after}"),
        None => format!("{scheme}://{place}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_may_have_any_character_but_a_bare_slash() {
        for (written, meant) in [("a@b#c?d:e+f", "a@b#c?d:e+f"), ("a%2Fb%40", "a/b@"), ("", "")] {
            let (url, login) = parse_url(&format!("http://me:{written}@host:5984/db")).unwrap();
            assert_eq!((url.to_string(), login.unwrap().1), ("http://host:5984/db".into(), meant.into()));
        }
    }

    #[test]
    fn no_part_of_a_password_is_shown() {
        for (url, shown) in [
            ("https://me:secret@host/db?token=secret", "https://host/db"),
            ("http://[::1]:5984/db", "http://[::1]:5984/db"),
            ("http://me:123/secret@host/db", "http://*****@host/db"),
            ("http://me:se@cr/et@host:1/db", "http://*****@host:1/db"),
            ("http://me:sec/ret@host/db", "(a malformed URL)"),
            ("http://me:12/sec#ret@host/db", "(a malformed URL)"),
            ("http://me:se@cr/e?t@host/db", "(a malformed URL)"),
            ("http://me:secret/db", "(a malformed URL)"),
            ("http://me:secret%40host/db", "(a malformed URL)"),
            ("me:secret@host/db", "(a malformed URL)"),
            ("me:secret://@host/db", "(a malformed URL)"),
        ] {
            assert_eq!(shown_url(url), shown, "{url}");
        }
    }
}
