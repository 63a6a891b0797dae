//! `$shard_login`: a name for a request's credentials that does not give them away.

use std::hash::Hasher;
use std::sync::OnceLock;

use ngx::ffi::ngx_http_request_t;
use sectional_core::login::is_credential;
use siphasher::sip128::{Hasher128, SipHasher24};

use crate::glue;

/// The master draws it, so all workers have the same. It is never written anywhere.
static KEY: OnceLock<[u8; 16]> = OnceLock::new();

/// Draws the key from the operating system's generator, unless an earlier configuration has.
pub fn prepare() -> Option<()> {
    let mut key = [0; 16];
    getrandom::fill(&mut key).ok()?;
    KEY.get_or_init(|| key);
    Some(())
}

/// A keyed hash of the headers that can carry a login, in hexadecimal.
///
/// # Safety
/// The request's list of headers is nginx's own, unchanged.
pub unsafe fn of(request: &mut ngx_http_request_t) -> Option<String> {
    let mut hasher = SipHasher24::new_with_key(KEY.get()?);
    // SAFETY: the caller vouches for the list.
    let headers = unsafe { glue::headers(&mut request.headers_in.headers) };
    for header in headers.filter(|header| is_credential(header.key.as_bytes())) {
        // With their lengths, no two lists of headers give the same bytes.
        for text in [&header.key.as_bytes().to_ascii_lowercase(), header.value.as_bytes()] {
            hasher.write_usize(text.len());
            hasher.write(text);
        }
    }
    Some(format!("{:032x}", hasher.finish128().as_u128()))
}
