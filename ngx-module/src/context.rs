//! What the module has worked out about one request, kept in the request's pool.

use std::borrow::Cow;
use std::ffi::c_void;
use std::ptr;
use std::sync::Arc;

use ngx::ffi::*;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use sectional_core::generations::CacheToken;
use sectional_core::route::{self, Access, DbOp, Reuse, Route, ServerOp};
use sectional_core::route_table::Vouch;
use sectional_core::{DbName, DocId, Refusal, Shard, uri};

use crate::conf::Mount;
use crate::glue::{concat, event_time, keep_with, unix_time};
use crate::slot;
use crate::source::Snapshot;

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
    /// Whether the sidecar must be told that the database is read from the cache.
    pub needs_watching: bool,
    /// The value of `CACHE_HEADER`, which lets the sidecar answer a query from its own cache.
    pub sidecar_token: Option<CacheToken>,
}

impl CacheLookup {
    pub const NEVER: CacheLookup = CacheLookup {
        key: [0; 32],
        reuse: Reuse::Never,
        good_through: None,
        needs_watching: false,
        sidecar_token: None,
    };
}

/// One request's route, the snapshot that it is routed by, and what its callbacks pass to each other.
pub struct Context {
    pub mount: &'static Mount,
    /// The path below the mount and the query, as the client sent them.
    pub path: Cow<'static, [u8]>,
    pub query: &'static [u8],
    pub db: Option<DbName>,
    pub doc: Option<Doc>,
    /// Set once `$shard_cache_key` has been asked for.
    pub cache: Option<Box<CacheLookup>>,
    /// Whether the reply's headers may have an id that the URI does not.
    pub may_name_any_id: bool,
    /// Whether a function of a design document makes the reply.
    pub runs_function: bool,
    pool: *mut ngx_pool_t,
    snapshot: Arc<Snapshot>,
    /// Null, or the document's shard within `snapshot`.
    shard: *const Shard,
    /// Whether the request reads or writes, if one copy can answer it. `None` sends it to the sidecar.
    pub direct: Option<Access>,
    /// A bit for each of the shard's copies that may be asked, and the vouch under which that was looked up.
    pub allowed: u64,
    pub vouch: Vouch,
    /// `$shard_uri`.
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
    /// The request's context, if it has one that belongs to its present location.
    ///
    /// # Safety
    /// `request` is live, and no other reference to its context is in use.
    pub unsafe fn existing<'a>(request: *mut ngx_http_request_t) -> Option<&'a mut Context> {
        // SAFETY: our slot is null or holds what `of` stored, which lives as long as the request.
        unsafe {
            let context = (*(*request).ctx.add(slot())).cast::<Context>().as_mut()?;
            ptr::eq(context.mount, Mount::of(request)?).then_some(context)
        }
    }

    /// The request's context, made on first use. A location without a map has none.
    ///
    /// # Safety
    /// As for `existing`.
    #[inline]
    pub unsafe fn of<'a>(request: *mut ngx_http_request_t) -> Option<&'a mut Context> {
        // SAFETY: the caller vouches for the request.
        unsafe { Context::existing(request).or_else(|| Context::new(request)) }
    }

    /// # Safety
    /// As for `existing`.
    #[inline(never)]
    unsafe fn new<'a>(request: *mut ngx_http_request_t) -> Option<&'a mut Context> {
        // SAFETY: the context dies with the request's pool, before the strings and the
        // configuration that it borrows.
        unsafe {
            let mount = Mount::of(request)?;
            let context = keep_with((*request).pool, || Context::blank((*request).pool, mount))?;
            context.read(&*request)?;
            *(*request).ctx.add(slot()) = ptr::from_mut(context).cast();
            Some(context)
        }
    }

    fn blank(pool: *mut ngx_pool_t, mount: &'static Mount) -> Context {
        Context {
            mount,
            path: Cow::Borrowed(&[]),
            query: &[],
            db: None,
            doc: None,
            cache: None,
            may_name_any_id: false,
            runs_function: false,
            pool,
            snapshot: mount.source.snapshot(event_time()).0,
            shard: ptr::null(),
            direct: None,
            allowed: 0,
            vouch: Vouch::default(),
            uri: &[],
            went_direct: false,
            refusal: None,
            error_body: None,
            selection: ptr::null_mut(),
            reinit: None,
        }
    }

    fn read(&mut self, request: &'static ngx_http_request_t) -> Option<()> {
        let target = request.unparsed_uri.as_bytes();
        // `args` is the end of the target, unless a directive has changed it. The fast path below checks for
        // that by looking for the `?` where `path` ends.
        let path = &target
            [..target.len().saturating_sub(if request.args.len > 0 { request.args.len + 1 } else { 0 })];
        if self.mount.prefix.is_empty()
            && ptr::eq(request.main, request)
            && matches!(target.get(path.len()), None | Some(b'?'))
            && let Some((db, id)) = route::plain_document(path)
        {
            (self.path, self.query) = (Cow::Borrowed(path), target.get(path.len() + 1..).unwrap_or_default());
            self.db = Some(db);
            self.doc = Some(Doc { id, attachment: None, access: access_of(request), is_plain: true });
        } else if let Err(refusal) = self.classify(request) {
            let looks_up = request.method as u32 & (NGX_HTTP_GET | NGX_HTTP_HEAD | NGX_HTTP_DELETE) != 0;
            self.refusal = Some(Box::new(if looks_up { refusal.of_lookup() } else { refusal }));
        }
        self.find_way()
    }

    #[inline(never)]
    fn classify(&mut self, request: &'static ngx_http_request_t) -> Result<(), Refusal> {
        let prefix = &self.mount.prefix;
        if ptr::eq(request.main, request) {
            let target = request.unparsed_uri.as_bytes();
            let (path, query) = uri::split(uri::below_mount(target, prefix)?);
            (self.path, self.query) = (Cow::Borrowed(path), query);
        } else {
            // A subrequest, such as that of `auth_request`, carries its parent's raw URI, so its own path is
            // encoded again from the decoded `uri`.
            let parts = uri::parts(uri::below_mount(request.uri.as_bytes(), prefix)?);
            let path: String =
                parts.map(|part| format!("/{}", uri::encode(&String::from_utf8_lossy(part)))).collect();
            (self.path, self.query) = (Cow::Owned(path.into_bytes()), request.args.as_bytes());
        }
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
            route => route?,
        };
        if matches!(&route, Route::Server(ServerOp::Admin(parts)) if parts[..] == ["doctor"]) {
            let parts =
                [self.query, b"&", route::MODULE_PARAMETER.as_bytes(), b"=", route::RELEASE.as_bytes()];
            // SAFETY: the pool holds this context, and so outlives every use of the text.
            let query = unsafe {
                concat(self.pool, &parts).map(|text| std::slice::from_raw_parts(text.data, text.len))
            };
            self.query = query.unwrap_or(self.query);
        }
        if let Route::Db(db, op) = route {
            self.db = Some(db);
            self.runs_function = op.runs_function();
            self.may_name_any_id =
                self.runs_function || (op == DbOp::Root && request.method as u32 == NGX_HTTP_POST);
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

    #[inline(always)]
    fn find_way(&mut self) -> Option<()> {
        self.vouch = self.mount.source.shared.vouch();
        if let (Some(db), Some(doc)) = (&self.db, &self.doc) {
            let Snapshot { map, state, .. } = &*self.snapshot;
            let layout = map.layout(db);
            let index = layout.index_of(layout.hash_of(&doc.id));
            let shard = layout.shards.get(index)?;
            self.shard = shard;
            let needs_sidecar = state.has_virtual_hosts
                || (doc.access == Some(Access::Write) && state.is_fenced(unix_time()));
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
        unsafe { concat(self.pool, &[&out]).map(|text| std::slice::from_raw_parts(text.data, text.len)) }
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
