//! The limits on what a request may ask for. `docs/limits.md` lists them for users.

use std::time::Duration;

use sectional_core::Refusal;

/// How long to wait for a query. A node answers only when the index is built, which can take hours.
pub(crate) const BUILD_TIMEOUT: Duration = Duration::from_secs(6 * 3600);
/// How long a listing that has begun may be silent while another copy could go on with it. A node that reads a
/// feed for nothing says so every 5 s.
pub(crate) const STALL: Duration = Duration::from_secs(15);
/// How long it may be silent when no other copy is left. `_find` has no such limit, since it may scan for long
/// without a match.
pub(crate) const LAST_STALL: Duration = Duration::from_secs(60);

/// The most bytes of a JSON body, after any gunzip. Attachments and multipart bodies are streamed, and have
/// no limit here.
pub const MAX_BODY: usize = 128 << 20;
/// The default budget for the memory of all requests in flight.
pub const BODY_MEMORY: usize = 768 << 20;
/// An upload up to this size is held, so that it can be sent to another copy if the first fails.
pub const HELD_UPLOAD: usize = 8 << 20;
/// How deeply the arrays and objects of a client's JSON may be nested.
pub const MAX_DEPTH: usize = 1000;
/// The most `keys` of a view, and the most documents or revisions of a bulk request.
pub const MAX_KEYS: usize = 100_000;
/// The most queries in one request to `/queries`.
pub const MAX_QUERIES: usize = 1000;
/// The most parameters in a URL.
pub const MAX_PARAMETERS: usize = 1000;
/// The most bytes of a `seq` or a bookmark, both as text and after it is inflated.
pub const MAX_TOKEN: usize = 1 << 20;

/// The 413 refusal for a request that is over `limit`. `what` names the thing that is limited.
pub fn too_large(what: &str, limit: impl std::fmt::Display) -> Refusal {
    Refusal::new(413, "too_large", format!("The request is over the limit of {limit} on {what}."))
}

/// The start of a client's value, in quotes, for an error that names it.
pub(crate) fn excerpt(value: &str) -> String {
    format!("{:?}", &value[..value.floor_char_boundary(200)])
}

pub(crate) fn check_count(what: &str, count: usize, limit: usize) -> Result<(), Refusal> {
    if count <= limit { Ok(()) } else { Err(too_large(what, limit)) }
}

/// Checks that a client's text is JSON, and not nested too deeply.
pub(crate) fn check_json(text: &[u8]) -> Result<(), Refusal> {
    if str::from_utf8(text).is_err() || serde_json::from_slice::<serde::de::IgnoredAny>(text).is_err() {
        return Err(Refusal::bad_request("invalid UTF-8 JSON"));
    }
    if memchr::memchr2_iter(b'[', b'{', text).nth(MAX_DEPTH).is_none() {
        return Ok(());
    }
    let (mut at, mut depth) = (0, 0);
    while let Some(byte) = text.get(at) {
        match byte {
            b'"' => at = sectional_cluster::json::string_end(text, at).unwrap_or(text.len()) - 1,
            b'[' | b'{' if depth == MAX_DEPTH => {
                return Err(Refusal::bad_request(format!(
                    "The JSON is over the limit of {MAX_DEPTH} on depth."
                )));
            }
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth -= 1,
            _ => {}
        }
        at += 1;
    }
    Ok(())
}

/// Inflates a token's or a bookmark's bytes, up to the limit.
pub(crate) fn inflate(bytes: &[u8]) -> Option<Vec<u8>> {
    let mut out = Vec::new();
    std::io::Read::read_to_end(
        &mut std::io::Read::take(flate2::read::DeflateDecoder::new(bytes), MAX_TOKEN as u64 + 1),
        &mut out,
    )
    .ok()?;
    (out.len() <= MAX_TOKEN).then_some(out)
}

pub(crate) fn deflate(bytes: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    // Reading from memory into memory cannot fail.
    let _ = std::io::Read::read_to_end(
        &mut flate2::read::DeflateEncoder::new(bytes, flate2::Compression::default()),
        &mut out,
    );
    out
}
