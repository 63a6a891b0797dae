//! What the directives store in nginx's configuration.

use std::cell::RefCell;
use std::ffi::{c_char, c_void};
use std::ptr;
use std::rc::Rc;
use std::sync::Arc;

use ngx::core::NGX_CONF_ERROR;
use ngx::ffi::*;
use ngx::ngx_log_error;

use crate::glue::{guarded, keep};
use crate::pass::{Pass, Written};
use crate::routes::Routes;
use crate::settings::Variants;
use crate::slot;
use crate::source::{Peer, Source};

#[derive(Default)]
pub struct Main {
    /// Every map file in the configuration, once each.
    pub sources: Vec<Rc<Source>>,
    /// The sidecar of each upstream.
    pub sidecars: Vec<Arc<Peer>>,
    /// The names of those upstreams.
    pub upstreams: Vec<Vec<u8>>,
    /// The value of `shard_connections`.
    pub connections: Option<usize>,
}

#[derive(Default)]
pub struct Upstream {
    pub sidecar: Option<Arc<Peer>>,
}

#[derive(Default)]
pub struct Location {
    pub mount: Option<Rc<Mount>>,
    pub written: Option<Written>,
    pub pass: Pass,
    /// Whether requests come from CouchDB's clients, who need nginx's own errors as JSON. That is so where they
    /// go to the cluster, where the map is named, and within a location that leads to the cluster.
    pub has_couch_clients: bool,
    is_within_pass: bool,
}

/// A map, and the path prefix under which it is served.
pub struct Mount {
    pub source: Rc<Source>,
    /// Empty, or a path with no slash at its end.
    pub prefix: Vec<u8>,
    pub variants: Variants,
    pub routes: Routes,
    /// Where URIs are put together, so that a request allocates nothing but from its pool.
    pub scratch: RefCell<Vec<u8>>,
}

impl Main {
    /// # Safety
    /// `cycle` is live and fully configured, and outlives the reference.
    pub unsafe fn of_cycle<'a>(cycle: *mut ngx_cycle_t) -> Option<&'a Main> {
        // SAFETY: the http module's slot is null or its context, in which ours holds a `Main`.
        unsafe {
            let http = (*(*cycle).conf_ctx.add(ngx_http_module.index)).cast::<ngx_http_conf_ctx_t>();
            (*http.as_ref()?.main_conf.add(slot())).cast::<Main>().as_ref()
        }
    }
}

impl Location {
    /// # Safety
    /// `request` is live. The configuration outlives it.
    #[inline]
    pub unsafe fn of<'a>(request: *const ngx_http_request_t) -> &'a Location {
        // SAFETY: our slot of every location holds the `Location` that `create` made.
        unsafe { &*(*(*request).loc_conf.add(slot())).cast::<Location>() }
    }
}

/// nginx's own settings of the location that is being read or merged.
///
/// # Safety
/// `cf` is a configuration within the `http` block.
pub unsafe fn core_location<'a>(cf: *mut ngx_conf_t) -> &'a ngx_http_core_loc_conf_t {
    // SAFETY: `ctx` is an http context, whose slots hold each module's values.
    unsafe {
        &*(*(*(*cf).ctx.cast::<ngx_http_conf_ctx_t>()).loc_conf.add(ngx_http_core_module.ctx_index)).cast()
    }
}

/// nginx's own settings of the `http` block, among the `main_conf` of a configuration or a request.
///
/// # Safety
/// `all` is that array, and the reference is not used after the configuration.
pub unsafe fn core_main<'a>(all: *mut *mut c_void) -> &'a mut ngx_http_core_main_conf_t {
    // SAFETY: the core module's slot holds them.
    unsafe { &mut *(*all.add(ngx_http_core_module.ctx_index)).cast() }
}

/// Adds a handler to the phase before a request's content is made. The last one added runs first.
///
/// # Safety
/// `cf` is the configuration of the `http` block, which has been read to its end.
pub unsafe fn add_precontent_handler(cf: *mut ngx_conf_t, handler: ngx_http_handler_pt) -> Option<()> {
    // SAFETY: by now each phase is an array of handlers, and the new one is written at once.
    unsafe {
        let phases = &mut core_main((*(*cf).ctx.cast::<ngx_http_conf_ctx_t>()).main_conf).phases;
        let handlers = &mut phases[ngx_http_phases_NGX_HTTP_PRECONTENT_PHASE as usize].handlers;
        ptr::NonNull::new(ngx_array_push(handlers))?.cast::<ngx_http_handler_pt>().write(handler);
    }
    Some(())
}

/// Our settings of the `http` block.
///
/// # Safety
/// As for `core_location`.
pub unsafe fn main_of<'a>(cf: *mut ngx_conf_t) -> &'a mut Main {
    // SAFETY: as in `core_location`.
    unsafe { &mut *(*(*(*cf).ctx.cast::<ngx_http_conf_ctx_t>()).main_conf.add(slot())).cast() }
}

pub unsafe extern "C" fn create<T: Default>(cf: *mut ngx_conf_t) -> *mut c_void {
    // SAFETY: the configuration's pool lives as long as nginx uses the result.
    unsafe { keep((*cf).pool, T::default()) }.map_or(ptr::null_mut(), |conf| ptr::from_mut(conf).cast())
}

pub unsafe extern "C" fn merge_location(
    cf: *mut ngx_conf_t,
    outer: *mut c_void,
    inner: *mut c_void,
) -> *mut c_char {
    // SAFETY: nginx passes two different values that `create::<Location>` made, once the `http` block is read.
    guarded(NGX_CONF_ERROR, || unsafe {
        let (outer, inner) = (&*outer.cast::<Location>(), &mut *inner.cast::<Location>());
        let names_map = inner.mount.is_some();
        if !names_map {
            inner.mount = outer.mount.clone();
        }
        // The blocks of `if` and `limit_except` inherit a `proxy_pass`, and nested locations do not.
        if inner.written.is_none() && core_location(cf).noname() != 0 {
            inner.written = outer.written.clone();
        }
        if let Some(written) = &inner.written {
            match written.meaning(cf, &main_of(cf).upstreams, inner.mount.is_some()) {
                Ok(pass) => inner.pass = pass,
                Err(why) => {
                    ngx_log_error!(NGX_LOG_EMERG, (*cf).log, "\"proxy_pass\" in {} {why}", written.place);
                    return NGX_CONF_ERROR;
                }
            }
        }
        let has_no_pass = inner.written.is_none();
        inner.is_within_pass = inner.pass.may_reach_cluster() || (has_no_pass && outer.is_within_pass);
        inner.has_couch_clients = inner.is_within_pass || (has_no_pass && names_map);
        ptr::null_mut()
    })
}
