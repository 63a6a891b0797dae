//! Small safe pieces over nginx's C interface: panics, pools, clocks and the log.

use std::borrow::Cow;
use std::ffi::c_void;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;
use std::sync::Mutex;

use ngx::ffi::*;

pub const OK: ngx_int_t = NGX_OK as ngx_int_t;
pub const ERROR: ngx_int_t = NGX_ERROR as ngx_int_t;

/// Runs the body of a callback, and gives `on_panic` if it panics. A panic that unwound into nginx would
/// abort the worker.
pub fn guarded<T>(on_panic: T, body: impl FnOnce() -> T) -> T {
    catch_unwind(AssertUnwindSafe(body)).unwrap_or(on_panic)
}

/// Moves a value into a pool, which drops it when the pool is destroyed.
///
/// # Safety
/// `pool` is live, and the reference is not used after it.
pub unsafe fn keep<'a, T>(pool: *mut ngx_pool_t, value: T) -> Option<&'a mut T> {
    // SAFETY: the caller vouches for the pool.
    unsafe { keep_with(pool, || value) }
}

/// As `keep`, for a large value. The value is built directly in the pool, which saves copying it.
///
/// # Safety
/// As for `keep`.
#[inline(always)]
pub unsafe fn keep_with<'a, T>(pool: *mut ngx_pool_t, make: impl FnOnce() -> T) -> Option<&'a mut T> {
    unsafe extern "C" fn drop_value<T>(data: *mut c_void) {
        // SAFETY: `keep_with` wrote a `T` here, and a pool runs each cleanup once.
        guarded((), || unsafe { ptr::drop_in_place(data.cast::<T>()) });
    }
    const { assert!(align_of::<T>() <= align_of::<usize>()) };
    // SAFETY: the cleanup's data is a fresh, word-aligned block of the size of a `T`.
    unsafe {
        let cleanup = ngx_pool_cleanup_add(pool, size_of::<T>().max(1)).as_mut()?;
        cleanup.data.cast::<T>().write(make());
        cleanup.handler = Some(drop_value::<T>);
        cleanup.data.cast::<T>().as_mut()
    }
}

/// Joins byte strings into one that the pool owns.
///
/// # Safety
/// `pool` is live.
#[inline]
pub unsafe fn concat(pool: *mut ngx_pool_t, parts: &[&[u8]]) -> Option<ngx_str_t> {
    let total = parts.iter().map(|part| part.len()).sum();
    // SAFETY: the block holds `total` bytes, which is exactly what is copied into it.
    unsafe {
        let data = ptr::NonNull::new(ngx_pnalloc(pool, total).cast::<u8>())?.as_ptr();
        let mut len = 0;
        for part in parts {
            if !part.is_empty() {
                ptr::copy_nonoverlapping(part.as_ptr(), data.add(len), part.len());
            }
            len += part.len();
        }
        Some(ngx_str_t { len, data })
    }
}

/// A copy of a text that the pool owns.
///
/// # Safety
/// `pool` is live, and the copy is not used after it.
#[inline]
pub unsafe fn copy<'a>(pool: *mut ngx_pool_t, parts: &[&[u8]]) -> Option<&'a [u8]> {
    // SAFETY: `concat` gives that many bytes.
    unsafe { concat(pool, parts).map(|text| std::slice::from_raw_parts(text.data, text.len)) }
}

/// A full memory buffer over joined byte strings.
///
/// # Safety
/// `pool` is live, and the reference is not used after it.
pub unsafe fn buffer<'a>(pool: *mut ngx_pool_t, parts: &[&[u8]]) -> Option<&'a mut ngx_buf_t> {
    // SAFETY: both blocks come from the live pool, and all zeroes are a valid `ngx_buf_t`.
    unsafe {
        let text = concat(pool, parts)?;
        let buf = ngx_pcalloc(pool, size_of::<ngx_buf_t>()).cast::<ngx_buf_t>().as_mut()?;
        refill(buf, text);
        buf.set_temporary(1);
        Some(buf)
    }
}

/// Makes a memory buffer hold this text, and nothing else.
pub fn refill(buf: &mut ngx_buf_t, text: ngx_str_t) {
    let end = text.data.wrapping_add(text.len);
    (buf.start, buf.pos, buf.last, buf.end) = (text.data, text.data, end, end);
}

/// The unread bytes of a buffer, if they are in memory.
///
/// # Safety
/// `buf` is live, and stays unchanged while the slice is used.
pub unsafe fn unread<'a>(buf: *const ngx_buf_t) -> Option<&'a [u8]> {
    // SAFETY: in a memory buffer, `pos..last` are initialised bytes of one block.
    unsafe {
        let buf = buf.as_ref().filter(|buf| buf.in_file() == 0 && !buf.pos.is_null())?;
        Some(std::slice::from_raw_parts(buf.pos, buf.last.offset_from_unsigned(buf.pos)))
    }
}

/// The worker's cached monotonic time in milliseconds. For the worker's own thread.
pub fn event_time() -> u64 {
    // In 32 bits the count would start over after 49 days, and then differ from that of our threads.
    if size_of::<ngx_msec_t>() < size_of::<u64>() {
        return monotonic_time();
    }
    // SAFETY: only the event loop's thread writes this word, and that is the calling thread.
    unsafe { ngx_current_msec as u64 }
}

/// The worker's cached Unix time in milliseconds. For the worker's own thread.
pub fn unix_time() -> u64 {
    let now = ngx_timeofday();
    now.sec as u64 * 1000 + now.msec as u64
}

/// The clock of `event_time`, read afresh. For any thread.
pub fn monotonic_time() -> u64 {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a live `timespec`.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut now) };
    now.tv_sec as u64 * 1000 + now.tv_nsec as u64 / 1_000_000
}

/// The Unix time in milliseconds at which that clock began. For any thread.
pub fn booted() -> u64 {
    let unix = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    (unix.as_millis() as u64).saturating_sub(monotonic_time())
}

/// Whether the cycle's log may still be written to. Our threads outlive it by a moment at exit.
static LOG_OPEN: Mutex<bool> = Mutex::new(true);

pub fn close_log() {
    if let Ok(mut open) = LOG_OPEN.lock() {
        *open = false;
    }
}

/// Writes an error to nginx's main log, from any thread.
pub fn log(message: &str) {
    if let Ok(open) = LOG_OPEN.lock()
        && *open
    {
        // SAFETY: the cycle lives until `close_log`, and nginx's own threads log in the same way.
        let log = unsafe { (*ngx_cycle).log };
        ngx::ngx_log_error!(NGX_LOG_ERR, log, "sectional: {message}");
    }
}

/// The headers of a request or a reply. Removed headers are included, and have a `hash` of 0.
///
/// # Safety
/// `list` is one of nginx's lists of headers.
pub unsafe fn headers(list: &mut ngx_list_t) -> impl Iterator<Item = &mut ngx_table_elt_t> {
    // SAFETY: each part is null or in the list's pool, and holds `nelts` headers.
    std::iter::successors(Some(&list.part), |part| unsafe { part.next.as_ref() })
        .filter(|part| part.nelts > 0)
        // SAFETY: as above. No two parts share a header.
        .flat_map(|part| unsafe { std::slice::from_raw_parts_mut(part.elts.cast(), part.nelts) })
}

/// The names in lower case, and the values, of a request's headers.
///
/// # Safety
/// The request's list of headers is nginx's own, unchanged.
pub unsafe fn request_headers(request: &mut ngx_http_request_t) -> impl Iterator<Item = (&[u8], &[u8])> {
    // SAFETY: the caller vouches for the list.
    unsafe { headers(&mut request.headers_in.headers) }.map(|header| match header.lowcase_key.is_null() {
        true => (header.key.as_bytes(), header.value.as_bytes()),
        // SAFETY: the name in lower case is as long as the name, and lives as long.
        false => (
            unsafe { std::slice::from_raw_parts(header.lowcase_key, header.key.len) },
            header.value.as_bytes(),
        ),
    })
}

/// A request's body, unless a part of it is in a file or has yet to arrive.
///
/// # Safety
/// The body stays unchanged while the result is used.
pub unsafe fn body_in_memory<'a>(body: &ngx_http_request_body_t) -> Option<Cow<'a, [u8]>> {
    if body.rest > 0 {
        return None;
    }
    let (mut whole, mut link) = (Cow::Borrowed(&[][..]), body.bufs);
    // SAFETY: each link is null or in the request's pool, and so is its buffer.
    unsafe {
        while let Some(chain) = link.as_ref() {
            match unread(chain.buf) {
                Some(bytes) if whole.is_empty() => whole = Cow::Borrowed(bytes),
                Some(bytes) => whole.to_mut().extend_from_slice(bytes),
                None if (*chain.buf).in_file() != 0 => return None,
                None => {}
            }
            link = chain.next;
        }
    }
    Some(whole)
}

/// The host that the client named, with any port. HTTP/3 has it in `:authority` alone.
///
/// # Safety
/// The request's pointers are nginx's own, unchanged.
pub unsafe fn host(request: &ngx_http_request_t) -> &[u8] {
    // SAFETY: the header is null or in the request's pool. The other two pointers are null, or
    // enclose a part of the request that lives as long as it does.
    unsafe {
        match request.headers_in.host.as_ref() {
            Some(header) => header.value.as_bytes(),
            None if request.host_start.is_null() || request.host_end < request.host_start => &[],
            None => std::slice::from_raw_parts(
                request.host_start,
                request.host_end.offset_from_unsigned(request.host_start),
            ),
        }
    }
}

/// Adds a header to the reply. `None` means no memory.
///
/// # Safety
/// The request's pool and its list of reply headers are nginx's own, unchanged.
pub unsafe fn add_reply_header(request: &mut ngx_http_request_t, name: &[u8], value: &[u8]) -> Option<()> {
    // SAFETY: the new header is filled in at once, with text in the request's pool.
    unsafe {
        let (key, value) = (concat(request.pool, &[name])?, concat(request.pool, &[value])?);
        let header = ptr::NonNull::new(ngx_list_push(&mut request.headers_out.headers))?;
        header.cast().write(ngx_table_elt_t { hash: 1, key, value, ..std::mem::zeroed() });
        Some(())
    }
}
