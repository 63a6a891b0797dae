//! The path and query that a request is routed by: those that nginx would send, with the client's own escapes.

use std::borrow::Cow;
use std::ptr;

use ngx::ffi::*;
use sectional_core::Refusal;
use sectional_core::uri::{self, Form};

pub type Target = Result<Cow<'static, [u8]>, Refusal>;

/// `$shard_uri` of a request that has none. It is refused wherever in a URI it stands, whereas with an empty value
/// `proxy_pass http://couch/shop$shard_uri` would name the database itself.
pub const NONE: &[u8] = b"/%FF";

/// The request's URI below the mount's prefix.
///
/// # Safety
/// The request's pointers are nginx's own, unchanged.
pub unsafe fn own(request: &'static ngx_http_request_t, prefix: &[u8]) -> Target {
    if request.valid_unparsed_uri() != 0 {
        return uri::below_mount(request.unparsed_uri.as_bytes(), prefix).map(Cow::Borrowed);
    }
    // After `rewrite … break` nginx sends the whole of the new path.
    let path = request.uri.as_bytes();
    let path = if request.valid_location() != 0 { uri::below_mount(path, prefix)? } else { path };
    // SAFETY: the caller vouches for the request.
    unsafe { joined(request, b"", path, prefix) }
}

/// The request's URI with `start` in place of its location's name.
///
/// # Safety
/// As for `own`.
pub unsafe fn literal(request: &'static ngx_http_request_t, location: &[u8], start: &[u8]) -> Target {
    let path = request.uri.as_bytes();
    let (start, rest) = match request.valid_location() {
        0 => (&[][..], path),
        _ => (start, path.get(location.len()..).unwrap_or_default()),
    };
    // SAFETY: the caller vouches for the request.
    unsafe { joined(request, start, rest, location) }
}

/// The URI that the variables of a `proxy_pass` have given.
///
/// # Safety
/// As for `own`.
pub unsafe fn given(request: &ngx_http_request_t, text: &[u8]) -> Target {
    // SAFETY: the caller vouches for the request.
    let target = uri::restore(text, Form::Encoded, unsafe { asked(request) })?;
    uri::check_database(text, &target)?;
    Ok(target.into())
}

/// `start`, the decoded `rest` of the path, and the query.
///
/// # Safety
/// As for `own`.
unsafe fn joined(request: &ngx_http_request_t, start: &[u8], rest: &[u8], prefix: &[u8]) -> Target {
    // SAFETY: the caller vouches for the request, and a subrequest ends before its main one.
    let (asked, main) = unsafe { (asked(request), &*request.main) };
    // A subrequest has its parent's raw URI, though its own path may have nothing of that.
    let is_unrelated = !ptr::eq(main, request) && main.uri.as_bytes() != request.uri.as_bytes();
    let restored = uri::restore(rest, Form::Decoded, if is_unrelated { b"" } else { asked })?;
    let is_clients = uri::below_mount(uri::split(asked).0, prefix)
        .is_ok_and(|below| uri::parts(below).eq(uri::parts(&restored)));
    let mut target = [start, &restored].concat();
    if !is_clients {
        uri::check_database(&[start, rest].concat(), &target)?;
    }
    if request.args.len > 0 {
        target.push(b'?');
        target.extend_from_slice(request.args.as_bytes());
    }
    Ok(target.into())
}

/// The target that the request's path was decoded from: an application's `X-Accel-Redirect`, or else the client's.
///
/// # Safety
/// As for `own`.
unsafe fn asked(request: &ngx_http_request_t) -> &[u8] {
    // SAFETY: both are null or in the request's pool.
    let redirect =
        unsafe { request.upstream.as_ref().and_then(|last| last.headers_in.x_accel_redirect.as_ref()) };
    let path = redirect.map(|header| header.value.as_bytes()).filter(|path| path.starts_with(b"/"));
    path.unwrap_or(request.unparsed_uri.as_bytes())
}
