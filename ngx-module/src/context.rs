//! What the module has worked out about one request, kept in the request's pool.

mod making;

use std::borrow::Cow;
use std::ffi::c_void;
use std::ptr;
use std::sync::Arc;

use ngx::ffi::*;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use sectional_core::Shape;
use sectional_core::route::{self, Access, DbOp, Illegal, Reuse, Route, ServerOp};
use sectional_core::route_table::Vouch;
use sectional_core::{DbName, DocId, Refusal, Shard, uri};

use crate::capacity;
use crate::conf::{Location, Mount};
use crate::glue;
use crate::members::Claim;
use crate::source::Snapshot;
use crate::target::{self, Target};

/// A document or attachment that a request names.
pub struct Doc {
    pub id: DocId,
    pub attachment: Option<String>,
    pub access: Option<Access>,
    /// Whether the id needs no encoding, and there is no attachment.
    is_plain: bool,
}

fn access_of(request: &ngx_http_request_t) -> Option<Access> {
    match request.method as u32 {
        NGX_HTTP_GET | NGX_HTTP_HEAD => Some(Access::Read),
        NGX_HTTP_PUT | NGX_HTTP_DELETE => Some(Access::Write),
        _ => None,
    }
}

/// What was found when a request's key for the cache was made.
#[derive(Clone, Copy)]
#[cfg_attr(not(nginx_has_cache), expect(dead_code))]
pub struct CacheLookup {
    pub key: [u8; 32],
    pub reuse: Reuse,
    /// If the key has generations, the last Unix second in which the reply may be used unchecked.
    pub good_through: Option<u64>,
    /// If the key has generations, what a reply would show of the login.
    pub claim: Option<Claim>,
    /// Whether the request has gone upstream with the client's own login.
    pub has_own_login: bool,
    /// Whether a miss goes to the sidecar, which may answer it from what it remembers.
    pub may_use_sidecars_memory: bool,
}

impl CacheLookup {
    pub const NEVER: CacheLookup = CacheLookup {
        key: [0; 32],
        reuse: Reuse::Never,
        good_through: None,
        claim: None,
        has_own_login: false,
        may_use_sidecars_memory: false,
    };
}

/// The proxy module's functions that read a reply's body, while those of the cache's limit stand in for them.
#[cfg(nginx_has_cache)]
#[derive(Default)]
pub struct BodyReaders {
    pub begin: Option<unsafe extern "C" fn(*mut c_void) -> ngx_int_t>,
    pub read: ngx_event_pipe_input_filter_pt,
}

/// What a request is for, as far as that changes how it is passed on.
#[derive(Clone, Copy, PartialEq)]
pub enum Errand {
    /// `_changes` or `_db_updates`, which may never end.
    Feed,
    /// What a device asks for between two reads of a feed: revisions, its checkpoint, and the database's info.
    Sync,
    /// A balancer's check.
    Health,
    /// A `POST` to a database, whose reply names an id that the URI does not.
    NewDocument,
    /// A function of a design document makes the reply, with any headers.
    Function,
    /// A design document's `_rewrite`, which may lead to any of the others.
    Rewrite,
    Other,
}

/// One request's route, the snapshot that it is routed by, and what its callbacks pass to each other.
pub struct Context {
    pub mount: &'static Mount,
    /// The location, path and query that this was worked out for. `rewrite` may change them.
    location: *const Location,
    made_for: [*mut u8; 2],
    /// Whether the request goes to an upstream with `shard_select`. If not, it only has the variables.
    pub is_for_cluster: bool,
    /// `$shard_uri`.
    pub own: &'static [u8],
    /// The URI that the variables of the `proxy_pass` gave.
    given: Option<&'static [u8]>,
    /// The path and the query that the cluster is asked for.
    pub path: Cow<'static, [u8]>,
    pub query: &'static [u8],
    pub db: Option<DbName>,
    pub doc: Option<Doc>,
    /// Set once `$shard_cache_key` has been asked for.
    pub cache: Option<Box<CacheLookup>>,
    #[cfg(nginx_has_cache)]
    pub body_readers: BodyReaders,
    pub errand: Errand,
    pool: *mut ngx_pool_t,
    snapshot: Arc<Snapshot>,
    /// Null, or the document's shard within `snapshot`.
    shard: *const Shard,
    /// The shape by which that shard was found.
    pub shape: Option<Shape>,
    /// Whether the request reads or writes, if one copy can answer it. `None` sends it to the sidecar.
    pub direct: Option<Access>,
    /// A bit for each of the shard's copies that may be asked, and the vouch under which that was looked up.
    pub allowed: u64,
    pub vouch: Vouch,
    /// What the first choice is sent: a copy if `direct` is set, or else the sidecar.
    pub uri: &'static [u8],
    /// Whether the latest attempt went straight to a node. Before any attempt: whether one copy is enough.
    pub went_direct: bool,
    /// What to answer in place of nginx's error page.
    pub refusal: Option<Box<Refusal>>,
    /// The JSON that replaces nginx's error page, between the header and body filters.
    pub error_body: Option<String>,
    /// Null, or the selector's `Selection`. It is kept here for callbacks that get only the request, since
    /// `keepalive` replaces the upstream's `peer.data` with its own.
    pub selection: *mut c_void,
    /// The proxy module's reset function, while ours stands in for it.
    pub reinit: Option<unsafe extern "C" fn(*mut ngx_http_request_t) -> ngx_int_t>,
}

impl Context {
    /// Routes the request by its URI below the mount.
    ///
    /// # Safety
    /// The request's pointers are nginx's own, unchanged.
    #[inline(always)]
    unsafe fn read_own(&mut self, request: &'static ngx_http_request_t) -> Option<()> {
        let raw = request.unparsed_uri.as_bytes();
        // `args` is the end of the raw URI, which the `?` before it confirms.
        let path =
            &raw[..raw.len().saturating_sub(if request.args.len > 0 { request.args.len + 1 } else { 0 })];
        if self.mount.prefix.is_empty()
            && request.valid_unparsed_uri() != 0
            && matches!(raw.get(path.len()), None | Some(b'?'))
            && let Some((db, id)) = route::plain_document(path)
        {
            (self.own, self.path, self.query) =
                (raw, Cow::Borrowed(path), raw.get(path.len() + 1..).unwrap_or_default());
            self.db = Some(db);
            self.doc = Some(Doc { id, attachment: None, access: access_of(request), is_plain: true });
            return self.find_way();
        }
        // SAFETY: the caller vouches for the request.
        self.own = unsafe { self.aim(request, target::own(request, &self.mount.prefix)) }?;
        Some(())
    }

    /// Routes the request by `target`, and returns its text.
    ///
    /// # Safety
    /// As for `read_own`.
    #[inline(never)]
    unsafe fn aim(&mut self, request: &ngx_http_request_t, target: Target) -> Option<&'static [u8]> {
        let text = match &target {
            Ok(Cow::Borrowed(text)) => *text,
            // SAFETY: the pool holds this context, and so outlives every use of the text.
            Ok(Cow::Owned(text)) => unsafe { glue::copy(self.pool, &[text]) }?,
            Err(_) => target::NONE,
        };
        // SAFETY: the caller vouches for the request.
        self.refusal = target.and_then(|_| unsafe { self.classify(request, text) }).err().map(Box::new);
        self.find_way().map(|()| text)
    }

    /// # Safety
    /// As for `read_own`.
    unsafe fn classify(
        &mut self,
        request: &ngx_http_request_t,
        target: &'static [u8],
    ) -> Result<(), Refusal> {
        let (path, query) = uri::split(target);
        (self.path, self.query) = (Cow::Borrowed(path), query);
        if self.snapshot.state.keeps_plus && self.path.contains(&b'+') {
            self.path = Cow::Owned(uri::with_literal_plus(&self.path));
        }
        let route = match route::classify(&self.path) {
            // A preflight for a refused path is sent on as `/`, since a node answers it alike for every path.
            // If the preflight failed, the page could not read the error of the request that follows.
            Err(_) if request.method as u32 == NGX_HTTP_OPTIONS => {
                self.path = Cow::Borrowed(b"/");
                return Ok(());
            }
            Err(refusal) => {
                return match Illegal::of(
                    &refusal,
                    request.method_name.to_str().unwrap_or_default(),
                    &self.path,
                ) {
                    // The sidecar has a node let the client in first.
                    Some(_) if self.mount.source.shared.vouch() != Vouch::NOT_NEEDED => Ok(()),
                    Some(illegal) => Err(illegal.refusal),
                    None => Err(refusal),
                };
            }
            Ok(route) => route,
        };
        if matches!(&route, Route::Server(ServerOp::Admin(parts)) if parts[..] == ["doctor"]) {
            // SAFETY: the caller vouches for the request, whose pool outlives every use of the text.
            let query =
                unsafe { glue::copy(self.pool, &[query, capacity::facts(request).to_query().as_bytes()]) };
            self.query = query.unwrap_or(self.query);
        }
        self.errand = match &route {
            Route::Db(_, DbOp::Changes) | Route::Server(ServerOp::DbUpdates) => Errand::Feed,
            Route::Server(ServerOp::Health) => Errand::Health,
            Route::Db(_, DbOp::Root) if request.method as u32 == NGX_HTTP_POST => Errand::NewDocument,
            Route::Db(_, DbOp::Root | DbOp::BulkGet) => Errand::Sync,
            Route::Db(_, DbOp::Doc { id, .. }) if id.is_local() => Errand::Sync,
            Route::Db(_, DbOp::Rewrite { .. }) => Errand::Rewrite,
            Route::Db(_, op) if op.runs_function() => Errand::Function,
            _ => Errand::Other,
        };
        if let Route::Db(db, op) = route {
            self.db = Some(db);
            if let DbOp::Doc { id, attachment } = op {
                self.doc = Some(Doc { id, attachment, access: access_of(request), is_plain: false });
            }
        }
        Ok(())
    }

    /// Routes the request again by this snapshot, which sets its shard, `direct` and `uri`. Gives `None` if
    /// the pool is out of memory.
    pub fn route(&mut self, snapshot: Arc<Snapshot>) -> Option<()> {
        (self.snapshot, self.shard, self.direct, self.went_direct) = (snapshot, ptr::null(), None, false);
        self.find_way()
    }

    /// Has the sidecar take the request, even if one copy seemed enough.
    pub fn leave_to_sidecar(&mut self) -> Option<()> {
        (self.direct, self.went_direct, self.uri) = (None, false, self.sidecar_uri()?);
        Some(())
    }

    #[inline(always)]
    fn find_way(&mut self) -> Option<()> {
        self.vouch = self.mount.source.shared.vouch();
        if let (Some(db), Some(doc)) = (&self.db, &self.doc)
            && let Some(shape) = self.mount.routes.shape(&self.snapshot, self.vouch, db)
        {
            let Snapshot { map, state, .. } = &*self.snapshot;
            let layout = map.layout(db, shape);
            let index = layout.index_of(layout.hash_of(&doc.id));
            let shard = layout.shards.get(index)?;
            (self.shard, self.shape) = (shard, shape);
            let needs_sidecar =
                state.has_virtual_hosts || (doc.access == Some(Access::Write) && state.has_etcd);
            if let (Some(access), false) = (doc.access, needs_sidecar)
                && route::one_copy_is_enough(map, (db, &doc.id), shard, access, self.query)
                && let Some(way) = self.mount.routes.way(&self.snapshot, self.vouch, db, (index, shard))
                && !(way.has_short_history && route::shows_history(self.query))
            {
                (self.direct, self.allowed) = (doc.access, way.copies);
                self.went_direct = true;
                self.uri = self.uri_of(|out| {
                    out.push(b'/');
                    map.push_copy_name(out, db, shard.range, way.suffix);
                    match doc.is_plain {
                        true => out.extend_from_slice(&self.path[db.len() + 1..]),
                        false => uri::push_doc_path(out, &doc.id, doc.attachment.as_deref()),
                    }
                })?;
                return Some(());
            }
        }
        self.uri = self.sidecar_uri()?;
        Some(())
    }

    pub fn snapshot(&self) -> &Arc<Snapshot> {
        &self.snapshot
    }

    pub fn shard(&self) -> Option<&Shard> {
        // SAFETY: `route` sets the pointer together with the snapshot that owns the shard.
        unsafe { self.shard.as_ref() }
    }

    pub fn sidecar_uri(&self) -> Option<&'static [u8]> {
        self.uri_of(|out| push_raw(out, if self.path.is_empty() { b"/" } else { &self.path }))
    }

    /// A path and the request's query, in the request's pool.
    #[inline(always)]
    fn uri_of(&self, push_path: impl FnOnce(&mut Vec<u8>)) -> Option<&'static [u8]> {
        let mut out = self.mount.scratch.borrow_mut();
        out.clear();
        push_path(&mut out);
        push_query(&mut out, self.query);
        // SAFETY: the pool holds this context, and so outlives every use of the text.
        unsafe { glue::copy(self.pool, &[&out]) }
    }
}

fn push_query(out: &mut Vec<u8>, query: &[u8]) {
    if !query.is_empty() {
        out.push(b'?');
        push_raw(out, query);
    }
}

/// Appends URI text, escaping the bytes that nginx lets through and stricter parsers refuse.
fn push_raw(out: &mut Vec<u8>, text: &[u8]) {
    const ESCAPED: &AsciiSet =
        &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'<').add(b'>').add(b'`').add(b'\\').add(b'^');
    percent_encode(text, ESCAPED).for_each(|part| out.extend_from_slice(part.as_bytes()));
}
