//! When a request that one copy could answer goes to the sidecar all the same.

use std::cell::Cell;
use std::ptr;

use ngx::ffi::*;
use sectional_core::generations::Table;
use sectional_core::route::{self, Access};

use crate::context::Context;
use crate::glue::{self, monotonic_time};
use crate::keyed::KeyedHash;

/// With this many reads in flight for one login and database, batching saves more than the sidecar costs.
const CROWD: u32 = 4;

fn is_sidecar_vouching(context: &Context) -> bool {
    context.snapshot().table.as_ref().is_some_and(|table| table.header(monotonic_time()).is_some())
}

/// A plain read of a busy node, counted for as long as its request lasts. The sidecar can batch such
/// reads of one login and shard into one request, which costs the node far less.
pub struct CountedRead(&'static Cell<u32>);

impl CountedRead {
    /// # Safety
    /// The request's pointers are nginx's own, unchanged, and `context` is its own.
    pub unsafe fn of(request: &mut ngx_http_request_t, context: &Context) -> Option<CountedRead> {
        let busy = &context.snapshot().state.busy;
        if busy.is_empty() || context.direct != Some(Access::Read) || !context.query.is_empty() {
            return None;
        }
        let (doc, shard) = (context.doc.as_ref()?, context.shard()?);
        let is_plain =
            request.method as u32 == NGX_HTTP_GET && doc.attachment.is_none() && !doc.id.is_design();
        if !is_plain || !ptr::eq(request.main, request) || !busy.contains(shard.copies.first()?) {
            return None;
        }
        // SAFETY: the caller vouches for the request.
        let mut hash = unsafe { KeyedHash::of_login(request) }?;
        hash.add(context.db.as_ref()?.as_bytes());
        let counts = &context.mount.source.reads;
        let count = &counts[hash.number() as usize % counts.len()];
        count.set(count.get() + 1);
        Some(CountedRead(count))
    }

    /// Whether so many reads of this login and database are in flight that some will share a request.
    /// A frozen sidecar leaves its last list of busy nodes behind, so it must also be known to be alive.
    pub fn is_worth_batching(&self, context: &Context) -> bool {
        self.0.get() >= CROWD && is_sidecar_vouching(context)
    }
}

impl Drop for CountedRead {
    fn drop(&mut self) {
        self.0.set(self.0.get() - 1);
    }
}

/// Whether a write must go through the sidecar. It must while the sidecar vouches for nginx's cache, since
/// the sidecar would not see a direct write. It also must if it has a weak `If-Match`, a streamed body, or a
/// document that is not in memory or might name another id: only the sidecar handles those safely.
///
/// # Safety
/// `request` is live.
pub unsafe fn write_needs_sidecar(request: *mut ngx_http_request_t, context: &Context) -> bool {
    if context.mount.source.is_cached.get() && is_sidecar_vouching(context) {
        return true;
    }
    // SAFETY: the body's chain is complete, unless it is streamed, which is ruled out first.
    unsafe {
        let weak = (*request)
            .headers_in
            .if_match
            .as_ref()
            .is_some_and(|tag| tag.value.as_bytes().starts_with(b"W/"));
        if weak || (*request).request_body.as_ref().is_some_and(|body| body.rest > 0) {
            return true;
        }
        let Some(doc) = context.doc.as_ref().filter(|doc| doc.attachment.is_none()) else { return false };
        let body = (*request)
            .request_body
            .as_ref()
            .map_or(Some(Default::default()), |body| glue::body_in_memory(body));
        body.is_none_or(|body| route::may_name_other_id(&body, &doc.id))
    }
}
