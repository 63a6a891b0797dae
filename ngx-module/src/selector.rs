//! The upstream selector: gives nginx's proxy module a peer for each attempt.

mod detours;
mod outcome;
mod outgoing;

use std::ffi::c_void;
use std::ptr;
use std::sync::Arc;

use ngx::ffi::*;
use ngx::{ngx_conf_log_error, ngx_log_error};
use sectional_core::attempts::{Attempts, Target};
use sectional_core::generations::CACHE_HEADER;
use sectional_core::route::{Access, WORKER_HEADER};
use sectional_core::route_table::Vouch;
use sectional_core::{Phase, Quorum, Refusal};

use self::detours::{CountedRead, write_needs_sidecar};
use self::outcome::{PROXY_FINALIZE, finalize, free_peer, reinit, wrap_parser};
use self::outgoing::{Outgoing, add_header, aim};
use crate::cache::count_direct_write;
use crate::conf::{Location, Upstream};
use crate::context::{Context, Errand};
use crate::direct::Direct;
use crate::glue::{self, ERROR, OK, event_time, guarded};
use crate::settings::Variation;
use crate::source::Peer;
use crate::{notices, slot};

/// From this version of nginx, an upstream with no `keepalive` line has a pool of idle connections all the same.
const HAS_DEFAULT_POOL: bool = nginx_version >= 1_029_007;

/// How long a copy may take to accept a connection or answer a read, while another copy is left to try.
const QUICK_MS: ngx_msec_t = 400;
/// Replaces `QUICK_MS` where the map has w=1. The next copy may lag then, so it is asked less readily.
const QUICK_AT_W1_MS: ngx_msec_t = 1200;

/// The longest that a node may pause over one document. `proxy_read_timeout` is too long for that, since it
/// is set for feeds.
const NODE_MS: ngx_msec_t = 30_000;

/// Room for the headers of a reply that may repeat a long id. nginx's own default is one page, and
/// an id can take 8 KiB of a request, and three times that when it is encoded.
const LONG_HEADERS: usize = 32 << 10;
/// A URI up to this length leaves the headers within one page.
const SHORT_URI: usize = 512;

const RETRY: u32 = NGX_HTTP_UPSTREAM_FT_ERROR
    | NGX_HTTP_UPSTREAM_FT_TIMEOUT
    | NGX_HTTP_UPSTREAM_FT_INVALID_HEADER
    | NGX_HTTP_UPSTREAM_FT_NON_IDEMPOTENT;

const NO_HTTP2: &str = "CouchDB and the sidecar do not speak HTTP/2. Set \"proxy_http_version 1.1\".";

type HeaderParser = unsafe extern "C" fn(*mut ngx_http_request_t) -> ngx_int_t;

/// The state of one request's attempts: which peer is being tried, and with what settings.
pub struct Selection {
    request: *mut ngx_http_request_t,
    sidecar: &'static Arc<Peer>,
    /// Whether what is sent is a `GET` or a `HEAD`, and so may be sent again.
    reads: bool,
    attempts: Attempts,
    target: Option<Target>,
    /// How often the present target has failed. A target is tried again at its other addresses, and after a
    /// stale connection.
    repeats: usize,
    /// Whether the next attempt goes to the same target again.
    again: bool,
    /// A node has taken the write, and the map may no longer lead to that copy. Nothing more is tried.
    stranded: bool,
    /// The location's proxy settings, and the present attempt's variation of them.
    shared_conf: &'static ngx_http_upstream_conf_t,
    variation: Variation,
    /// The settings that the present attempt began with.
    first_settings: *mut ngx_http_upstream_conf_t,
    parser: Option<HeaderParser>,
    /// Whether the present attempt is a read that gives way to the next copy once it is slower than usual.
    is_hedged: bool,
    /// When the present attempt began, in `event_time`.
    began: u64,
    _counted: Option<CountedRead>,
}

/// nginx calls this once for each upstream with `shard_select`, when it loads the configuration.
pub unsafe extern "C" fn init_upstream(
    cf: *mut ngx_conf_t,
    upstream: *mut ngx_http_upstream_srv_conf_t,
) -> ngx_int_t {
    // SAFETY: nginx passes the block that `shard_select` was in, which has a server array.
    let (upstream, servers) = unsafe { (&mut *upstream, (*(*upstream).servers).nelts) };
    if servers != 1 || !upstream.shm_zone.is_null() {
        ngx_conf_log_error!(
            NGX_LOG_EMERG,
            cf,
            "an upstream with \"shard_select\" takes no \"server\" or \"zone\""
        );
        return ERROR;
    }
    upstream.peer.init = Some(init_request);
    OK
}

/// nginx calls this before a request's first attempt. It decides whether the sidecar is tried first, and
/// installs `get_peer` and `free_peer`.
unsafe extern "C" fn init_request(
    request: *mut ngx_http_request_t,
    block: *mut ngx_http_upstream_srv_conf_t,
) -> ngx_int_t {
    // SAFETY: nginx passes a live request whose upstream is set up, and a block with our values.
    guarded(None, || unsafe {
        if !Location::of(request).pass.may_reach_cluster() {
            let log = (*(*request).connection).log;
            ngx_log_error!(
                NGX_LOG_ERR,
                log,
                "sectional: this location has no \"shard_map\", or no \"proxy_pass\""
            );
            return None;
        }
        let outgoing = Outgoing::of(&*request)?;
        let context = Context::for_upstream(request, outgoing.uri)?;
        // Some requests come here without passing the handler that ends those with no route.
        if context.refusal.is_some() {
            return None;
        }
        let upstream = &mut *(*request).upstream;
        let sidecar = (*(*(*block).srv_conf.add(slot())).cast::<Upstream>()).sidecar.as_ref()?;
        // During a slow upload the map or the routes may have changed. The request is then routed again.
        let source = &context.mount.source;
        let (vouch, fresh) = (source.shared.vouch(), source.refresh(event_time()));
        if !source.is_current(context.snapshot()) || context.vouch != vouch {
            context.route(source.snapshot(event_time()).0)?;
        }
        let mut attempts = Attempts::default();
        attempts.vouched_until = if fresh || vouch == Vouch::NOT_NEEDED { vouch.until } else { 0 };
        if outgoing.is_http2 {
            let log = (*(*request).connection).log;
            ngx_log_error!(NGX_LOG_ERR, log, "sectional: {NO_HTTP2}");
            context.refusal = Some(Box::new(Refusal::new(500, "proxy_error", NO_HTTP2)));
            return None;
        }
        if !outgoing.is_clients {
            upstream.set_cacheable(0);
            context.leave_to_sidecar()?;
        }
        if let Some(lookup) = context.cache.as_mut().filter(|lookup| lookup.claim.is_some()) {
            lookup.has_own_login = outgoing.is_clients && outgoing.has_login_of(&mut *request);
        }
        #[cfg(nginx_has_cache)]
        crate::cache::limits::end_with_client(&mut *request);
        if matches!(context.errand, Errand::Feed | Errand::Rewrite) {
            add_header(request, format!("{WORKER_HEADER}: {}\r\n", notices::worker_number()).as_bytes())?;
        }
        let moving = context.shard().is_some_and(|shard| shard.phase != Phase::Steady);
        let counted = CountedRead::of(&mut *request, context);
        let token = crate::cache::token(&mut *request, context);
        attempts.sidecar_next = !fresh
            || token.is_some()
            || moving
            || counted.as_ref().is_some_and(|read| read.is_worth_batching(context))
            || (context.direct == Some(Access::Write) && write_needs_sidecar(request, context));
        if let Some(token) = token {
            add_header(request, format!("{CACHE_HEADER}: {token}\r\n").as_bytes())?;
        }
        let variation = Variation { header_room: header_room(&*request, context), ..Variation::default() };
        let selection = || Selection {
            request,
            sidecar,
            reads: outgoing.reads,
            attempts,
            target: None,
            repeats: 0,
            again: false,
            stranded: false,
            shared_conf: &*upstream.conf,
            variation,
            first_settings: upstream.conf,
            parser: None,
            is_hedged: false,
            began: 0,
            _counted: counted,
        };
        let selection = glue::keep_with((*request).pool, selection)?;

        upstream.peer.data = ptr::from_mut(selection).cast();
        upstream.peer.get = Some(get_peer);
        upstream.peer.free = Some(free_peer);
        if HAS_DEFAULT_POOL {
            PROXY_FINALIZE.set(upstream.finalize_request.replace(finalize));
        }
        #[cfg(nginx_has_ssl)]
        tls::ignore_sessions(&mut upstream.peer);
        Some(OK)
    })
    .unwrap_or(ERROR)
}

/// The buffer size that the reply's headers need, or 0 if the configured size will do. Headers can be long
/// even with a short URI: a `POST` or a `COPY` names an id outside it, and a function can set any headers.
fn header_room(request: &ngx_http_request_t, context: &Context) -> usize {
    let may_be_long = match context.doc {
        Some(_) => context.uri.len() > SHORT_URI || request.method as u32 == NGX_HTTP_COPY,
        None => {
            matches!(context.errand, Errand::NewDocument | Errand::Function | Errand::Rewrite)
                || context.uri.len() > SHORT_URI
        }
    };
    if may_be_long { LONG_HEADERS } else { 0 }
}

impl Selection {
    /// The request as one that a single copy can answer, or `None` if only the sidecar may take it.
    fn direct<'a>(&self, context: &'a Context) -> Option<Direct<'a>> {
        Some(Direct {
            access: context.direct?,
            snapshot: context.snapshot(),
            db: context.db.as_ref()?,
            shard: context.shard()?,
            allowed: context.allowed,
            #[cfg(nginx_has_ssl)]
            verifies_tls: tls::verifies(self.shared_conf),
            #[cfg(not(nginx_has_ssl))]
            verifies_tls: false,
        })
    }

    fn peer<'a>(&self, direct: Option<&Direct<'a>>) -> Option<&'a Arc<Peer>> {
        match self.target? {
            Target::Copy(copy) => direct?.peer(copy),
            Target::Sidecar => Some(self.sidecar),
        }
    }

    /// Picks the next target. A first read is hedged only if writes go to more than one copy, and another
    /// current copy is left.
    fn choose(&mut self, direct: Option<&Direct>) {
        let is_first = self.attempts.is_first();
        (self.began, self.repeats, self.is_hedged) = (event_time(), 0, false);
        self.target = self.attempts.next(direct, &self.sidecar.conduct, self.began);
        if let (Some(direct), Some(Target::Copy(first))) = (direct, self.target)
            && is_first
            && direct.shard.copies.len() > 1
            && direct.access == Access::Read
            && direct.snapshot.map.w.of(direct.shard.copies.len()) > 1
        {
            self.target = Some(Target::Copy(self.attempts.pass_slow(direct, first, self.began)));
            self.is_hedged = self.attempts.find(direct, false, self.began).is_some();
        }
    }

    fn usual_timeout(&self) -> ngx_msec_t {
        let configured = self.shared_conf.read_timeout;
        if self.target == Some(Target::Sidecar) { configured } else { configured.min(NODE_MS) }
    }

    fn set_timeouts(&mut self, direct: Option<&Direct>, peer: &Peer) {
        self.variation = Variation {
            connect_timeout: self.shared_conf.connect_timeout,
            read_timeout: self.usual_timeout(),
            next_upstream: RETRY,
            ..self.variation
        };
        if let (Some(direct), Some(Target::Copy(_))) = (direct, self.target)
            && direct.shard.copies.len() > 1
            && self.attempts.copy_in_reserve(direct.shard.copies.len())
        {
            let quick = match direct.snapshot.map.w {
                _ if self.is_hedged => peer.read_pace.limit() as ngx_msec_t,
                Quorum::Count(1) => QUICK_AT_W1_MS,
                _ => QUICK_MS,
            };
            self.variation.connect_timeout = quick;
            if direct.access == Access::Read {
                self.variation.read_timeout = quick;
            }
        }
    }

    /// The location's proxy settings with the present variation applied, to be put in `upstream.conf`.
    fn settings(&self, context: &Context) -> *mut ngx_http_upstream_conf_t {
        context.mount.variants.get(self.shared_conf, self.variation)
    }

    /// What the client is told when no target is left.
    fn exhausted(&self, context: &Context) -> Refusal {
        let is_alone = self.attempts.vouched_until == Vouch::NOT_NEEDED.until;
        match context.shard().filter(|_| context.direct.is_some()) {
            // Only a sidecar knows which databases exist, once there has been one.
            Some(shard) if is_alone && self.attempts.absent == shard.copies.len() => Refusal::no_database(),
            Some(shard) if is_alone || self.attempts.has_tried_a_copy() => Refusal::unreachable(shard.range),
            _ => Refusal::unavailable("The sidecar is not reachable."),
        }
    }
}

fn perhaps_stored() -> Refusal {
    Refusal::bad_gateway("The connection was lost. The request may or may not have been carried out.")
}

/// nginx calls this before each attempt. It picks the peer, and sets the time-outs and the URI for it.
unsafe extern "C" fn get_peer(connection: *mut ngx_peer_connection_t, data: *mut c_void) -> ngx_int_t {
    // SAFETY: `data` is the `Selection` of `init_request`, whose request is still live.
    guarded(None, || unsafe {
        let (connection, selection) = (&mut *connection, &mut *data.cast::<Selection>());
        let (request, context) = (selection.request, Context::existing(selection.request)?);
        // The count only has to allow a retry, since it is decided here when the attempts end. nginx has lowered it
        // to the location's `proxy_next_upstream_tries` just before the first.
        connection.tries = 2;
        let direct = selection.direct(context);
        if !std::mem::take(&mut selection.again) {
            selection.choose(direct.as_ref());
        }
        let Some(peer) = selection.peer(direct.as_ref()) else {
            context.refusal = Some(Box::new(selection.exhausted(context)));
            connection.name = ptr::from_ref(&selection.sidecar.name).cast_mut();
            return Some(NGX_BUSY as ngx_int_t);
        };
        selection.set_timeouts(direct.as_ref(), peer);
        let address = peer.address()?;
        connection.sockaddr = address.as_ptr().cast_mut().cast();
        connection.socklen = address.len();
        connection.name = ptr::from_ref(&peer.name).cast_mut();
        connection.set_cached(0);
        connection.connection = ptr::null_mut();
        let upstream = &mut *(*request).upstream;
        upstream.conf = selection.settings(context);
        selection.first_settings = upstream.conf;
        #[cfg(nginx_has_ssl)]
        tls::choose(upstream, peer);
        match &peer.url {
            Some(url) => aim(request, url.prefix.as_bytes(), context.uri)?,
            None if context.direct.is_none() => aim(request, b"", context.uri)?,
            None => aim(request, b"", context.sidecar_uri()?)?,
        }
        let went_direct = peer.url.is_some();
        context.went_direct = went_direct;
        context.selection = data;
        if went_direct {
            wrap_parser(upstream, selection);
            if context.direct == Some(Access::Write) {
                count_direct_write();
            }
        }
        // nginx may be about to reset the header parser, on conditions that differ by version, so `reinit`
        // wraps the parser again after a reset. `reinit` also sees the 304 that confirms an entry of the
        // cache.
        if context.reinit.is_none() {
            context.reinit = upstream.reinit_request.replace(reinit);
        }
        Some(OK)
    })
    .unwrap_or(ERROR)
}

#[cfg(nginx_has_ssl)]
mod tls {
    use super::*;

    /// Whether nginx can reach a node by TLS, and would check its certificate. A `proxy_pass` that has neither
    /// `https` nor a variable gets no TLS context, though from nginx 1.23.1 it has the structure for one.
    pub fn verifies(conf: &ngx_http_upstream_conf_t) -> bool {
        // SAFETY: the structure is null or nginx's, and begins with the context's pointer. Without OpenSSL's headers it
        // has no fields by name.
        conf.ssl_verify == 1
            && unsafe { conf.ssl.cast::<*const c_void>().as_ref() }.is_some_and(|ctx| !ctx.is_null())
    }

    /// Connections are kept alive, so resuming sessions would save little.
    pub fn ignore_sessions(connection: &mut ngx_peer_connection_t) {
        unsafe extern "C" fn set(_: *mut ngx_peer_connection_t, _: *mut c_void) -> ngx_int_t {
            OK
        }
        unsafe extern "C" fn save(_: *mut ngx_peer_connection_t, _: *mut c_void) {}
        connection.set_session = Some(set);
        connection.save_session = Some(save);
    }

    /// Each peer has its own scheme, and its own name for the certificate to match.
    pub fn choose(upstream: &mut ngx_http_upstream_t, peer: &Peer) {
        let url = peer.url.as_ref().filter(|url| url.tls);
        upstream.set_ssl(url.is_some().into());
        if let Some(url) = url {
            upstream.ssl_name = ngx_str_t { len: url.host.len(), data: url.host.as_ptr().cast_mut() };
        }
    }
}
