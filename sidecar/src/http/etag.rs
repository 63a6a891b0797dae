//! ETags for the replies that we put together.

use hyper::Method;
use md5::{Digest, Md5};
use sectional_cluster::client::full;

use crate::http::reply::{self, Response, WithHeader};
use crate::http::request::Request;

pub fn of(parts: &[&[u8]]) -> String {
    let hash =
        parts.iter().fold(Md5::new(), |hash, part| hash.chain_update(part).chain_update([0])).finalize();
    format!("\"{}\"", hash.iter().map(|byte| format!("{byte:02x}")).collect::<String>())
}

/// 304 if the client has this version. The comparison is weak, since nginx's gzip weakens an ETag.
pub fn not_modified(request: &Request, etag: &str) -> Option<Response> {
    if request.method == Method::POST {
        return None;
    }
    if_listed(request.header("if-none-match")?, etag)
}

/// 304 if the value of an `If-None-Match` has this version.
pub fn if_listed(listed: &str, etag: &str) -> Option<Response> {
    let has_it = listed
        .split(',')
        .map(str::trim)
        .any(|tag| tag == "*" || tag.strip_prefix("W/").unwrap_or(tag) == etag);
    has_it.then(|| reply::with_body(304, full("")).with("etag", etag))
}

/// A whole reply under the given ETag, or else under the hash of its bytes.
pub fn reply(request: &Request, json: Vec<u8>, etag: Option<String>) -> Response {
    let etag = etag.unwrap_or_else(|| of(&[&json]));
    not_modified(request, &etag).unwrap_or_else(|| reply::text(200, json).with("etag", &etag))
}
