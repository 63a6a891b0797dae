//! Which of a request's headers say who its client is.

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
