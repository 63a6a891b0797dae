//! Bounds on what nginx does for the sake of its cache. By itself it reads any reply that it may store to the
//! end, onto its disk, even once the client has gone.

use std::cell::Cell;
use std::ffi::c_void;
use std::ptr;
use std::sync::atomic::{AtomicUsize, Ordering};

use ngx::ffi::*;

use crate::context::{BodyReaders, Context};
use crate::glue::{ERROR, guarded};

/// The longest body that is stored. A few longer ones would push out many entries.
pub const LONGEST: off_t = 2 << 20;

/// Whether the zone of keys has room for one more entry. If not, nginx's cache manager is told to make some.
///
/// By itself nginx fills the zone, and then frees one key for each request. Where another worker takes that first, the
/// request fails. So an eighth is kept for the requests in flight.
///
/// # Safety
/// `cache` is that of a request which has been looked up.
pub unsafe fn has_room(cache: &ngx_http_cache_t) -> bool {
    // SAFETY: the zone outlives the request, and other processes change these two aligned words only as a whole.
    let (size, count, watermark) = unsafe {
        let Some(zone) = cache.file_cache.as_ref() else { return true };
        let (count, watermark) = (&raw mut (*zone.sh).count, &raw mut (*zone.sh).watermark);
        ((*zone.shm_zone).shm.size, AtomicUsize::from_ptr(count), AtomicUsize::from_ptr(watermark))
    };
    // The allocator takes two pages and a 32nd of the rest for itself.
    let keys =
        size.saturating_sub(8192) / size_of::<ngx_http_file_cache_node_t>().next_power_of_two() * 31 / 32;
    let has_room = count.load(Ordering::Relaxed) < keys / 8 * 7;
    if !has_room {
        watermark.store(keys / 4 * 3, Ordering::Relaxed);
    }
    has_room
}

/// Ends the request when its client leaves, as nginx does for one that it would not store.
///
/// # Safety
/// The request's upstream has its settings.
pub unsafe fn end_with_client(request: &mut ngx_http_request_t) {
    // SAFETY: the caller vouches for both.
    let (upstream, conf) = unsafe { (&*request.upstream, &*(*request.upstream).conf) };
    if upstream.cacheable() != 0 && conf.ignore_client_abort == 0 && ptr::eq(request.main, request) {
        // With `proxy_store` or `post_action`, nginx does not watch the client at all.
        let ignore: unsafe extern "C" fn(*mut ngx_http_request_t) = ngx_http_block_reading;
        if request.read_event_handler.is_some_and(|check| !ptr::fn_addr_eq(check, ignore)) {
            NGINXS_CHECK.set(request.read_event_handler.replace(check_client));
        }
    }
}

thread_local! {
    /// The function that `check_client` stands in for. It is the same for every request that it is used for.
    static NGINXS_CHECK: Cell<ngx_http_event_handler_pt> = const { Cell::new(None) };
}

/// nginx's check only notes that the client has gone, while the reply may be stored. So it is run once more.
unsafe extern "C" fn check_client(request: *mut ngx_http_request_t) {
    // SAFETY: nginx passes a live main request, which the raised count keeps so until the last call.
    guarded(None, || unsafe {
        let check = NGINXS_CHECK.get()?;
        (*request).set_count((*request).count() + 1);
        check(request);
        let upstream = (*request).upstream.as_mut().filter(|upstream| !upstream.cleanup.is_null());
        if let Some(upstream) = upstream.filter(|_| (*(*request).connection).error() != 0) {
            upstream.set_cacheable(0);
            check(request);
        }
        ngx_http_finalize_request(request, NGX_DONE as ngx_int_t);
        Some(())
    });
}

/// Keeps a reply out of the cache if its body is, or turns out to be, longer than `LONGEST`.
pub fn store_only_if_short(upstream: &mut ngx_http_upstream_t, readers: &mut BodyReaders) {
    match upstream.headers_in.content_length_n {
        ..0 if readers.begin.is_none() => readers.begin = upstream.input_filter_init.replace(begin_body),
        ..=LONGEST => {}
        _ => upstream.set_cacheable(0),
    }
}

/// The proxy module chooses its reader here, so ours can only take that one's place afterwards.
unsafe extern "C" fn begin_body(data: *mut c_void) -> ngx_int_t {
    // SAFETY: the proxy module gives the request as `data`, and always has a pipe.
    guarded(None, || unsafe {
        let request = data.cast::<ngx_http_request_t>();
        let result = Context::existing(request)?.body_readers.begin?(data);
        let pipe = (*(*request).upstream).pipe.as_mut()?;
        Context::existing(request)?.body_readers.read = pipe.input_filter.replace(read_body);
        Some(result)
    })
    .unwrap_or(ERROR)
}

unsafe extern "C" fn read_body(pipe: *mut ngx_event_pipe_t, buf: *mut ngx_buf_t) -> ngx_int_t {
    // SAFETY: the pipe is the request's. nginx reads both flags anew at each step, and deletes a file that it began.
    guarded(None, || unsafe {
        let request = (*pipe).input_ctx.cast::<ngx_http_request_t>();
        // The entry's headers must have been written, since only a pipe that stores keeps them apart from the body.
        if (*pipe).read_length > LONGEST && (*pipe).buf_to_file.is_null() {
            (*pipe).set_cacheable(0);
            (*(*request).upstream).set_cacheable(0);
        }
        Some(Context::existing(request)?.body_readers.read?(pipe, buf))
    })
    .unwrap_or(ERROR)
}
