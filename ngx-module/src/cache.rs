//! `$shard_cache_key`, and how long nginx may use a stored reply without asking a node.

mod counts;
#[cfg(nginx_has_cache)]
pub mod limits;
#[cfg(nginx_has_cache)]
pub mod store;

use std::borrow::Cow;
use std::ffi::CStr;
use std::os::unix::ffi::OsStrExt;
use std::ptr;

use ngx::ffi::*;
use sectional_core::generations::{CacheToken, DbKey, Slot, Table};
use sectional_core::login::token_expiry;
use sectional_core::route::{self, DbOp, Reuse, Route};

pub use self::counts::{count_direct_write, prepare};
use self::counts::{count_failed_login, direct_writes, failed_logins};
use crate::client;
use crate::context::{CacheLookup, Context, Errand};
use crate::glue::{self, event_time, monotonic_time, unix_time};
use crate::keyed::KeyedHash;
use crate::members::Claim;

/// Beside the login, the headers that a reply can depend on.
fn changes_reply(name: &[u8]) -> bool {
    matches!(
        name,
        b"accept" | b"accept-encoding" | b"content-type" | b"content-encoding" | b"host" | b"origin"
    )
}

/// Whether a header rules out the cache: it says so, or nginx would take it in another way than a node does. To a
/// node, `If-Match` names the revision to read.
fn is_for_a_node((name, value): (&[u8], &[u8])) -> bool {
    match name {
        b"cache-control" => value.eq_ignore_ascii_case(b"no-store"),
        b"if-none-match" => value == b"*",
        b"if-match" | b"if-unmodified-since" | b"x-http-method-override" => true,
        _ => false,
    }
}

/// The request's key, which is worked out once. It is empty if no reply to the request is stored.
///
/// # Safety
/// The request's pointers are nginx's own, unchanged, and `context` is its own.
pub unsafe fn key<'a>(request: &mut ngx_http_request_t, context: &'a mut Context) -> &'a [u8] {
    // A `POST` has no key until its body has been read.
    if context.cache.as_ref().is_none_or(|lookup| lookup.reuse == Reuse::Never) {
        // SAFETY: the caller vouches for the request.
        context.cache = Some(unsafe { look_up(request, context) }.unwrap_or(CacheLookup::NEVER).into());
    }
    match &context.cache {
        Some(lookup) if lookup.reuse != Reuse::Never => &lookup.key,
        _ => &[],
    }
}

/// # Safety
/// As for `key`.
unsafe fn look_up(request: &mut ngx_http_request_t, context: &Context) -> Option<CacheLookup> {
    // For a request that it may store, nginx leaves `Range` out and turns `HEAD` into `GET`.
    let is_document = context.doc.as_ref().is_some_and(|doc| doc.attachment.is_none());
    let wants_part =
        !request.headers_in.range.is_null() || (request.method as u32 == NGX_HTTP_HEAD && !is_document);
    // SAFETY: the caller vouches for the request.
    let forbids_storing = unsafe { glue::request_headers(request) }.any(is_for_a_node);
    if !ptr::eq(request.main, request)
        || !context.is_for_cluster
        || wants_part
        || forbids_storing
        || context.refusal.is_some()
        || context.snapshot().state.has_virtual_hosts
    {
        return None;
    }
    let posted: Option<Cow<[u8]>> = match request.method as u32 {
        NGX_HTTP_GET | NGX_HTTP_HEAD => None,
        // A `POST` is not cached if it has `If-None-Match`, since nginx would answer 304 by itself. Nor is it
        // cached if its body is compressed, since the body cannot be inspected then.
        NGX_HTTP_POST if request.headers_in.if_none_match.is_null() => {
            // SAFETY: the body stays as it is while the key is made.
            unsafe {
                if glue::request_headers(request).any(|(name, _)| name == b"content-encoding") {
                    return None;
                }
                Some(glue::body_in_memory(request.request_body.as_ref()?)?)
            }
        }
        _ => return None,
    };
    let route = route::classify(&context.path).ok()?;
    let reuse = route.reuse(&context.snapshot().map, context.query, posted.as_deref());
    // SAFETY: the caller vouches for the request.
    let (mut login, mut hash) =
        unsafe { (KeyedHash::of_login(request)?, KeyedHash::of_headers(request, changes_reply)?) };
    // SAFETY: as above.
    let place = unsafe { place_of(request, context) }?.to_le_bytes();
    hash.add(&place);
    hash.add(request.unparsed_uri.as_bytes());
    hash.add(&context.path);
    hash.add(context.query);
    hash.add(&[posted.is_some().into()]);
    hash.add(posted.as_deref().unwrap_or_default());
    // A hit for the right password would let an address that is locked out go on guessing.
    // SAFETY: the caller vouches for the request.
    if let Some(address) = unsafe { client::has_password(request).then(|| client::address(request)) } {
        login.add(address);
        login.add(&failed_logins(address).to_le_bytes());
    }

    let mut lookup = CacheLookup { reuse, ..CacheLookup::NEVER };
    let (snapshot, is_fresh) = context.mount.source.snapshot(event_time());
    if let (Reuse::UntilWritten, true, Route::Db(name, op), Some(table)) =
        (reuse, is_fresh, &route, &snapshot.table)
        && let Some(header) = table.header(monotonic_time())
    {
        let (db, direct_writes) = (DbKey::of(name), direct_writes());
        let slot = match op {
            DbOp::Doc { id, .. } => Slot::document(db, id),
            _ => Slot::rows(db),
        };
        lookup.may_use_sidecars_memory = (context.doc.as_ref())
            .is_none_or(|doc| doc.attachment.is_none() && !doc.id.is_design() && context.query.is_empty());
        if let Some(vouched) = table.vouched(header, db, slot) {
            vouched.generations.iter().chain([&direct_writes]).for_each(|word| hash.add(&word.to_le_bytes()));
            // nginx serves an entry to the end of the second that is named, hence the 1 less.
            let (now, [of_rights @ .., _]) = (unix_time() / 1000, vouched.generations);
            lookup.good_through = Some(now + vouched.max_age - 1);
            login.add(&place);
            login.add(name.as_bytes());
            login.add(of_rights.map(u64::to_le_bytes).as_flattened());
            lookup.claim = Some(Claim::of(login.number(), hash.number() as u64, now));
        }
    }
    if lookup.claim.is_none_or(|claim| claim.own_request.is_some()) {
        hash.add(&login.number().to_le_bytes());
    }
    lookup.key = hash.text();
    Some(lookup)
}

/// A hash of the map, the server and the location. Two locations may ask for one thing with different rights, by
/// headers that nginx itself sets.
///
/// # Safety
/// As for `key`.
unsafe fn place_of(request: &ngx_http_request_t, context: &Context) -> Option<u128> {
    // SAFETY: the core module's slots hold the settings of the server and the location, and a server has its file's name.
    let (server, file, location) = unsafe {
        let slot = ngx_http_core_module.ctx_index;
        let server = &*(*request.srv_conf.add(slot)).cast::<ngx_http_core_srv_conf_t>();
        let location = &*(*request.loc_conf.add(slot)).cast::<ngx_http_core_loc_conf_t>();
        (server, CStr::from_ptr(server.file_name.cast()), location)
    };
    let (mut hash, map) = (KeyedHash::new()?, context.mount.source.shared.path.as_os_str());
    for part in [map.as_bytes(), file.to_bytes(), &server.line.to_le_bytes(), location.name.as_bytes()] {
        hash.add(part);
    }
    Some(hash.number())
}

/// What lets the sidecar answer a request from its memory: a query or a document that nginx would cache, and whatever
/// a device asks for to sync.
///
/// # Safety
/// As for `key`.
#[inline]
pub unsafe fn token(request: &mut ngx_http_request_t, context: &Context) -> Option<CacheToken> {
    let is_cached = context.cache.as_ref().is_some_and(|lookup| lookup.may_use_sidecars_memory);
    if !is_cached && !matches!(context.errand, Errand::Feed | Errand::Sync) {
        return None;
    }
    // SAFETY: the caller vouches for the request.
    let (address, forbids_storing) =
        unsafe { (client::address(request), client::header(request, b"cache-control") == Some(b"no-store")) };
    let header = context.snapshot().table.as_ref().filter(|_| !forbids_storing)?.header(monotonic_time())?;
    Some(header.token(direct_writes(), failed_logins(address)))
}

/// Notes a reply that may have counted as a failed login. A browser is sent to the login page in place of a 401. A
/// 403 may be the first sign of a lock-out that came about through another proxy.
///
/// # Safety
/// As for `key`.
#[inline]
pub unsafe fn note_failed_login(request: &mut ngx_http_request_t, context: &Context) {
    // SAFETY: the caller vouches for the request.
    unsafe {
        let status = request.headers_out.status;
        if matches!(status, 302 | 401) || (status == 403 && context.snapshot().state.has_etcd) {
            let is_form = context.db.is_none() && request.method as u32 == NGX_HTTP_POST;
            if client::has_password(request) || (is_form && status != 302) {
                count_failed_login(client::address(request));
            }
        }
    }
}

/// The last Unix second in which the request's token is valid, if it has one that expires.
///
/// # Safety
/// The request's list of headers is nginx's own, unchanged.
#[cfg_attr(not(nginx_has_cache), expect(dead_code))]
unsafe fn last_second_of_token(request: &mut ngx_http_request_t) -> Option<u64> {
    // SAFETY: the caller vouches for the list.
    let logins = unsafe { glue::request_headers(request) }.filter(|(name, _)| *name == b"authorization");
    Some(logins.filter_map(|(_, value)| token_expiry(value)).min()?.saturating_sub(1))
}
