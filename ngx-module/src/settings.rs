//! A location's proxy settings, varied for single attempts.
//!
//! nginx reads time-outs and retries from settings that all of a location's requests share. The
//! selector needs only a few variations of them, so each is made once and then shared too.

use std::cell::RefCell;

use ngx::ffi::*;

/// What one attempt does differently from its location.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Variation {
    pub connect_timeout: ngx_msec_t,
    pub read_timeout: ngx_msec_t,
    pub next_upstream: u32,
    /// The least room for a reply's headers.
    pub header_room: usize,
}

struct Variant {
    of: *const ngx_http_upstream_conf_t,
    variation: Variation,
    /// Boxed, since requests point at it while the list grows.
    settings: Box<ngx_http_upstream_conf_t>,
}

#[derive(Default)]
pub struct Variants(RefCell<Vec<Variant>>);

impl Variants {
    /// The settings `of` with a variation applied. The result lives as long as `self`, and nginx only reads
    /// it.
    pub fn get(&self, of: &ngx_http_upstream_conf_t, variation: Variation) -> *mut ngx_http_upstream_conf_t {
        let mut variants = self.0.borrow_mut();
        let known =
            variants.iter().position(|known| std::ptr::eq(known.of, of) && known.variation == variation);
        let at = known.unwrap_or_else(
            #[cold]
            #[inline(never)]
            || {
                let settings = Box::new(ngx_http_upstream_conf_t {
                    connect_timeout: variation.connect_timeout,
                    read_timeout: variation.read_timeout,
                    next_upstream: variation.next_upstream as ngx_uint_t,
                    buffer_size: of.buffer_size.max(variation.header_room),
                    // nginx would never pass on a buffer that is larger than `busy_buffers_size`.
                    busy_buffers_size: of.busy_buffers_size.max(2 * variation.header_room),
                    next_upstream_tries: 0,
                    next_upstream_timeout: 0,
                    ..*of
                });
                variants.push(Variant { of, variation, settings });
                variants.len() - 1
            },
        );
        &raw mut *variants[at].settings
    }
}
