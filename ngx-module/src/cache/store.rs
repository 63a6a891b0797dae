//! Telling nginx whether to store a reply, and until when.

use ngx::ffi::*;
use sectional_core::route::{self, Reuse};

use super::last_second_of_token;
use super::limits::{has_room, store_only_if_short};
use crate::context::Context;
use crate::glue;

/// An expiry time long past. nginx revalidates an entry with this time for every request, which none of its
/// own directives can ask for.
const EXPIRED: time_t = 1;

/// Decides whether nginx stores the reply, and until when. Call it once the reply's headers are known: those
/// of a node, or those of an entry that nginx has just revalidated, whose time is then updated.
///
/// # Safety
/// The request's pointers are nginx's own, unchanged, and `context` is its own.
pub unsafe fn decide(request: &mut ngx_http_request_t, context: &mut Context) -> Option<()> {
    // SAFETY: both are null or live in the request's pool, and an upstream always has its settings.
    let (cache, upstream, conf) = unsafe {
        let upstream = request.upstream.as_mut()?;
        let conf = &*upstream.conf;
        (request.cache.as_mut()?, upstream, conf)
    };
    let is_read = request.method as u32 & (NGX_HTTP_GET | NGX_HTTP_HEAD) != 0;
    let is_stored = matches!(
        upstream.cache_status(),
        NGX_HTTP_CACHE_HIT | NGX_HTTP_CACHE_REVALIDATED | NGX_HTTP_CACHE_STALE | NGX_HTTP_CACHE_UPDATING
    );
    if is_stored {
        // SAFETY: the caller vouches for the lists.
        unsafe { crate::client::renew_request_id(request) };
    }
    // SAFETY: the caller vouches for the request.
    if upstream.cache_status() == NGX_HTTP_CACHE_MISS && !unsafe { has_room(cache) } {
        upstream.set_cacheable(0);
    }
    // An `error_page` can show any reply as a 200.
    let status =
        if request.err_status == 0 { request.headers_out.status } else { upstream.headers_in.status_n };
    let (is_ok, has_tag) = (status == 200, !request.headers_out.etag.is_null());
    // SAFETY: the array holds the parts of the key, whose text is in the request's pool.
    let parts = unsafe { cache.keys.as_slice::<ngx_str_t>() };
    let is_in_key =
        |key: &[u8; 32]| parts.iter().any(|part| part.as_bytes().windows(32).any(|text| text == key));
    let Some(lookup) =
        context.cache.as_deref().filter(|lookup| lookup.reuse == Reuse::Never || is_in_key(&lookup.key))
    else {
        // The cache's key lacks `$shard_cache_key`, so it may lack the login too. A 304 shows that the client
        // may read a reply, not that the reply was made for this client. So only a reply that is the same for
        // all readers is stored.
        let is_unset = conf.cache_valid.is_null() && cache.valid_sec == 0 && !is_stored;
        if is_unset
            && is_read
            && is_ok
            && has_tag
            && route::classify(&context.path).ok()?.is_same_for_all(&context.snapshot().map)
        {
            cache.valid_sec = EXPIRED;
            store_only_if_short(upstream, &mut context.body_readers);
        }
        return Some(());
    };
    if upstream.cache_status() == NGX_HTTP_CACHE_HIT {
        return Some(());
    }
    // SAFETY: the caller vouches for both lists.
    let (renews_cookie, token_ends) = unsafe {
        let token_ends = last_second_of_token(request);
        (
            glue::headers(&mut request.headers_out.headers)
                .any(|header| header.hash != 0 && is_set_cookie(header)),
            token_ends,
        )
    };
    let good_through = lookup.good_through.map(|second| second.min(token_ends.unwrap_or(second)));
    cache.valid_sec = match good_through {
        Some(second) if !renews_cookie => (second as time_t).max(EXPIRED),
        _ => EXPIRED,
    };
    let is_old = is_stored && upstream.cache_status() != NGX_HTTP_CACHE_REVALIDATED;
    match (lookup.claim, status, good_through) {
        (Some(claim), 200, Some(second)) if lookup.has_own_login && !is_old && !renews_cookie => {
            claim.grant(second)
        }
        (Some(claim), 401 | 403, _) => claim.deny(),
        _ => {}
    }
    let can_be_used = good_through.is_some() || (is_read && has_tag);
    if !is_ok || renews_cookie || !can_be_used || lookup.reuse == Reuse::Never {
        upstream.set_cacheable(0);
    } else if !is_stored {
        store_only_if_short(upstream, &mut context.body_readers);
    }
    Some(())
}

fn is_set_cookie(header: &ngx_table_elt_t) -> bool {
    header.key.as_bytes().eq_ignore_ascii_case(b"set-cookie")
}

/// Gives the client the cookie that came with a 304. nginx is about to drop that reply's headers for
/// the stored ones, and a session that is never renewed ends in the middle of its use.
///
/// # Safety
/// The request's pointers are nginx's own, unchanged, and its upstream has just read a reply's headers.
pub unsafe fn keep_renewed_cookie(request: &mut ngx_http_request_t) -> Option<()> {
    // SAFETY: the lists are nginx's own, and the new header is filled in at once, with text in the pool.
    unsafe {
        let given = glue::headers(&mut request.upstream.as_mut()?.headers_in.headers)
            .find(|header| is_set_cookie(header))?;
        let value = given.value;
        glue::add_reply_header(request, b"Set-Cookie", value.as_bytes())
    }
}
