//! Keyed hashes, which name a request's credentials without giving them away.

use std::hash::Hasher;
use std::sync::OnceLock;

use ngx::ffi::ngx_http_request_t;
use sectional_core::login::is_credential;
use siphasher::sip128::{Hasher128, SipHasher24};

use crate::glue;

/// The hashes' secret key. The master draws it, so all workers have the same. It is never written anywhere.
static KEY: OnceLock<[u8; 16]> = OnceLock::new();

/// Draws the key from the operating system's generator, unless an earlier configuration has.
pub fn prepare() -> Option<()> {
    let mut key = [0; 16];
    getrandom::fill(&mut key).ok()?;
    KEY.get_or_init(|| key);
    Some(())
}

/// The hash of a list of texts.
pub struct KeyedHash(SipHasher24);

impl KeyedHash {
    pub fn new() -> Option<KeyedHash> {
        Some(KeyedHash(SipHasher24::new_with_key(KEY.get()?)))
    }

    /// Starts a hash with the request's headers that can carry a login.
    ///
    /// # Safety
    /// As for `of_headers`.
    pub unsafe fn of_login(request: &mut ngx_http_request_t) -> Option<KeyedHash> {
        // SAFETY: the caller vouches for the list.
        unsafe { KeyedHash::of_headers(request, is_credential) }
    }

    /// Starts a hash with the request's headers that `counts` picks by their names in lower case.
    ///
    /// # Safety
    /// The request's list of headers is nginx's own, unchanged.
    pub unsafe fn of_headers(
        request: &mut ngx_http_request_t,
        counts: impl Fn(&[u8]) -> bool,
    ) -> Option<KeyedHash> {
        let mut hash = KeyedHash::new()?;
        // SAFETY: the caller vouches for the list.
        for (name, value) in unsafe { glue::request_headers(request) } {
            if counts(name) {
                hash.add(name);
                hash.add(value);
            }
        }
        Some(hash)
    }

    /// Adds a text with its length, so that no two lists give the same bytes.
    pub fn add(&mut self, text: &[u8]) {
        self.0.write_usize(text.len());
        self.0.write(text);
    }

    pub fn number(&self) -> u128 {
        self.0.finish128().as_u128()
    }

    /// The hash in hexadecimal.
    pub fn text(&self) -> [u8; 32] {
        let number = self.number();
        std::array::from_fn(|at| b"0123456789abcdef"[(number >> (124 - 4 * at)) as usize & 15])
    }
}
