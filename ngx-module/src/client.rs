//! What the nodes are told of a request's client: its address, and the request's id.

use ngx::ffi::*;
use ngx::ngx_string;
use sectional_core::{forwarded, login};

use crate::glue;

/// The last of the request's headers with this name, which is in lower case.
///
/// # Safety
/// The request's list of headers is nginx's own, unchanged, and the result is not used after the request.
pub unsafe fn header<'a>(request: &mut ngx_http_request_t, name: &[u8]) -> Option<&'a [u8]> {
    // SAFETY: a request with a malformed first line has no list. A value lives as long as its request.
    unsafe {
        request.headers_in.headers.last.as_ref()?;
        let (_, value) = glue::request_headers(request).filter(|(given, _)| *given == name).last()?;
        Some(std::slice::from_raw_parts(value.as_ptr(), value.len()))
    }
}

/// `$shard_client`.
///
/// # Safety
/// As for `header`.
pub unsafe fn address<'a>(request: &mut ngx_http_request_t) -> &'a [u8] {
    // SAFETY: a request always has its connection, which outlives it.
    unsafe {
        forwarded::client((*request.connection).addr_text.as_bytes(), header(request, b"x-forwarded-for"))
    }
}

/// Whether the request logs in by a name and a password.
///
/// # Safety
/// The request's pointers are nginx's own, unchanged.
pub unsafe fn has_password(request: &ngx_http_request_t) -> bool {
    // SAFETY: the header is null or in the request's pool.
    unsafe { request.headers_in.authorization.as_ref() }
        .is_some_and(|given| login::is_password(given.value.as_bytes()))
}

/// `$shard_request_id`: the client's own if a node would take it, and otherwise `$request_id`.
///
/// # Safety
/// As for `header`.
pub unsafe fn request_id<'a>(request: &mut ngx_http_request_t) -> Option<&'a [u8]> {
    // SAFETY: nginx only reads the name, and gives a value whose text is in the request's pool.
    unsafe {
        if let Some(id) = header(request, b"x-couch-request-id").filter(|id| forwarded::is_request_id(id)) {
            return Some(id);
        }
        let mut name = ngx_string!("request_id");
        let key = ngx_hash_key(name.data, name.len);
        let value = ngx_http_get_variable(request, &mut name, key).as_ref()?;
        (value.not_found() == 0).then(|| std::slice::from_raw_parts(value.data, value.len() as usize))
    }
}

/// Gives a reply from the cache this request's id, in place of that of the request which it was stored for.
///
/// # Safety
/// The request's header lists are nginx's own, unchanged.
#[cfg(nginx_has_cache)]
pub unsafe fn renew_request_id(request: &mut ngx_http_request_t) -> Option<()> {
    // SAFETY: the id lives as long as the request.
    unsafe {
        let id = request_id(request)?;
        let stored = glue::headers(&mut request.headers_out.headers)
            .find(|header| header.key.as_bytes().eq_ignore_ascii_case(b"x-couch-request-id"))?;
        stored.value = ngx_str_t { len: id.len(), data: id.as_ptr().cast_mut() };
        Some(())
    }
}
