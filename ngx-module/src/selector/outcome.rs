//! Judging an attempt: a node's reply before nginx passes it on, or its failure.

use std::cell::Cell;
use std::ffi::c_void;
use std::ptr;
use std::sync::atomic::Ordering;

use ngx::ffi::*;
use sectional_core::Refusal;
use sectional_core::Shape;
use sectional_core::attempts::Target;
use sectional_core::route::{self, Access};

use super::{HeaderParser, Selection, perhaps_stored};
use crate::cache::count_direct_write;
use crate::context::Context;
use crate::direct::Direct;
use crate::glue::{ERROR, OK, event_time, guarded};
use crate::notices;
use crate::source::Snapshot;

thread_local! {
    /// The function that `finalize` stands in for. It is the same for every request.
    pub(super) static PROXY_FINALIZE: Cell<Option<unsafe extern "C" fn(*mut ngx_http_request_t, ngx_int_t)>> =
        const { Cell::new(None) };
}

/// Puts `parse_header` in place of the proxy module's header parser, unless it is there already.
pub(super) fn wrap_parser(upstream: &mut ngx_http_upstream_t, selection: &mut Selection) {
    if !upstream.process_header.is_some_and(|parser| ptr::fn_addr_eq(parser, parse_header as HeaderParser)) {
        selection.parser = upstream.process_header.replace(parse_header);
    }
}

/// Stands in for the proxy module's reset function, since that takes `parse_header` out again.
pub(super) unsafe extern "C" fn reinit(request: *mut ngx_http_request_t) -> ngx_int_t {
    // SAFETY: `get_peer` installed this function, after it had stored the selection.
    guarded(None, || unsafe {
        let context = Context::existing(request)?;
        #[cfg(nginx_has_cache)]
        if (*(*request).upstream).headers_in.status_n == NGX_HTTP_NOT_MODIFIED as ngx_uint_t {
            crate::cache::store::keep_renewed_cookie(&mut *request);
        }
        let result = context.reinit?(request);
        // nginx also calls `reinit` before it parses a reply from its cache. No node sent that reply, so the
        // parser is not wrapped for it.
        let upstream = &mut *(*request).upstream;
        if upstream.headers_in.status_n != NGX_HTTP_NOT_MODIFIED as ngx_uint_t
            && !upstream.peer.sockaddr.is_null()
            && context.went_direct
        {
            wrap_parser(upstream, context.selection.cast::<Selection>().as_mut()?);
        }
        Some(result)
    })
    .unwrap_or(ERROR)
}

/// Stands in for the proxy module's last function. nginx's default pool of idle connections files one under the
/// settings that its request ends with, and looks for one under those that an attempt begins with.
pub(super) unsafe extern "C" fn finalize(request: *mut ngx_http_request_t, code: ngx_int_t) {
    // SAFETY: `init_request` installed this function, and the selection is in the request's pool.
    guarded(None, || unsafe {
        let upstream = &mut *(*request).upstream;
        let finalize = PROXY_FINALIZE.get();
        if let Some(selection) =
            Context::existing(request).and_then(|context| context.selection.cast::<Selection>().as_ref())
        {
            upstream.conf = selection.first_settings;
        }
        finalize?(request, code);
        Some(())
    });
}

/// Runs the proxy module's parser, and judges a node's reply before nginx passes it on.
unsafe extern "C" fn parse_header(request: *mut ngx_http_request_t) -> ngx_int_t {
    // SAFETY: `wrap_parser` installed this function, after the selection was stored.
    guarded(None, || unsafe {
        let selection = Context::existing(request)?.selection.cast::<Selection>().as_mut()?;
        let result = selection.parser?(request);
        let upstream = &mut *(*request).upstream;
        if result != OK {
            // The proxy module swaps in its next parser once it has the status line.
            wrap_parser(upstream, selection);
            return Some(result);
        }
        let context = Context::existing(request)?;
        let (Some(direct), Some(Target::Copy(copy))) = (selection.direct(context), selection.target) else {
            return Some(OK);
        };
        let before = selection.variation;
        selection.variation.read_timeout = selection.usual_timeout();
        match direct.access {
            Access::Read if selection.is_hedged => {
                direct.peer(copy)?.read_pace.note(event_time() - selection.began)
            }
            Access::Read => {}
            Access::Write => count_direct_write(),
        }
        let reply = &upstream.headers_in;
        let go_on = match (reply.status_n, direct.access) {
            (404, _) if route::NO_DATABASE_LENGTHS.contains(&reply.content_length_n) => {
                // One copy's 404 does not prove that the database is missing: the node may have come back
                // blank, or the shard may have moved. The sidecar is asked next.
                selection.attempts.absent += 1;
                selection.attempts.sidecar_next = true;
                NGX_HTTP_UPSTREAM_FT_HTTP_404
            }
            (500 | 503, Access::Read) if selection.attempts.copy_in_reserve(direct.shard.copies.len()) => {
                NGX_HTTP_UPSTREAM_FT_HTTP_500 | NGX_HTTP_UPSTREAM_FT_HTTP_503
            }
            (200..300, Access::Write) => {
                let (latest, _) = context.mount.source.snapshot(event_time());
                // A write to a copy that has left the map is not acknowledged. Nor is it sent again, since it may be
                // stored, and would be its own conflict.
                if !still_holds(&latest, &direct, context.shape, copy) {
                    (selection.stranded, selection.variation.next_upstream) = (true, 0);
                    upstream.conf = selection.settings(context);
                    context.refusal = Some(Box::new(perhaps_stored()));
                    return Some(NGX_HTTP_UPSTREAM_INVALID_HEADER as ngx_int_t);
                }
                notices::tell_written(selection.sidecar, direct.db);
                0
            }
            _ => 0,
        };
        selection.variation.next_upstream |= go_on;
        if selection.variation != before {
            upstream.conf = selection.settings(context);
        }
        Some(OK)
    })
    .unwrap_or(ERROR)
}

/// Whether the copy that took a write is still in the map. If so, a job that retires it has its
/// last round of replication ahead, and the write is safe.
fn still_holds(latest: &Snapshot, direct: &Direct, shape: Option<Shape>, copy: usize) -> bool {
    let shard = latest.map.layout(direct.db, shape).shard(direct.shard.range);
    shard.is_some_and(|shard| shard.copies.contains(&direct.shard.copies[copy]))
}

/// nginx calls this after each attempt. After a failure it decides whether to try the same peer again, to
/// move on, or to give up, as it must for a write that may have arrived.
pub(super) unsafe extern "C" fn free_peer(
    connection: *mut ngx_peer_connection_t,
    data: *mut c_void,
    state: ngx_uint_t,
) {
    if state & NGX_PEER_FAILED as ngx_uint_t == 0 {
        return;
    }
    // SAFETY: as in `get_peer`. A failed attempt's connection is still open, if it had one.
    guarded(None, || unsafe {
        let (connection, selection) = (&mut *connection, &mut *data.cast::<Selection>());
        let context = Context::existing(selection.request)?;
        if selection.stranded {
            return None;
        }
        let socket = connection.connection.as_ref();
        let sent = socket.is_some_and(|socket| socket.sent > 0);
        let timed_out =
            socket.is_some_and(|socket| (*socket.read).timedout() + (*socket.write).timedout() > 0);
        let answered = (*(*selection.request).upstream).headers_in.status_n >= 500;
        let peer = selection.peer(selection.direct(context).as_ref())?;
        selection.repeats += 1;
        if connection.cached() != 0 && !timed_out && !answered {
            // The peer closed an idle connection just as we took it, which is no sign that the peer is down.
            selection.again = selection.repeats <= 128;
        } else if !sent && !timed_out && selection.repeats < peer.addresses.len() {
            peer.turn.fetch_add(1, Ordering::Relaxed);
            selection.again = true;
        } else if timed_out && selection.is_hedged {
            peer.read_pace.note(event_time() - selection.began);
            peer.conduct.note_slowness(event_time());
        } else if !answered {
            peer.conduct.note_failure(event_time());
        }
        let reads = selection.reads;
        if sent && !reads && context.went_direct {
            count_direct_write();
        }
        if sent && (!reads || (timed_out && selection.target == Some(Target::Sidecar))) {
            selection.variation.next_upstream = 0;
            (*(*selection.request).upstream).conf = selection.settings(context);
            context.refusal = Some(Box::new(if timed_out { Refusal::timeout() } else { perhaps_stored() }));
        }
        Some(())
    });
}
