//! What the directives store in nginx's configuration.

use std::cell::RefCell;
use std::ffi::{c_char, c_void};
use std::ptr;
use std::rc::Rc;
use std::sync::Arc;

use ngx::ffi::*;

use crate::glue::keep;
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
}

#[derive(Default)]
pub struct Upstream {
    pub sidecar: Option<Arc<Peer>>,
}

#[derive(Default)]
pub struct Location {
    pub mount: Option<Rc<Mount>>,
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

impl Mount {
    /// # Safety
    /// `request` is live. The configuration outlives it.
    pub unsafe fn of<'a>(request: *const ngx_http_request_t) -> Option<&'a Mount> {
        // SAFETY: our slot of every location holds the `Location` that `create` made.
        unsafe { (*(*request).loc_conf.add(slot())).cast::<Location>().as_ref()?.mount.as_deref() }
    }
}

pub unsafe extern "C" fn create<T: Default>(cf: *mut ngx_conf_t) -> *mut c_void {
    // SAFETY: the configuration's pool lives as long as nginx uses the result.
    unsafe { keep((*cf).pool, T::default()) }.map_or(ptr::null_mut(), |conf| ptr::from_mut(conf).cast())
}

pub unsafe extern "C" fn merge_location(
    _: *mut ngx_conf_t,
    outer: *mut c_void,
    inner: *mut c_void,
) -> *mut c_char {
    // SAFETY: nginx passes two different values that `create::<Location>` made.
    let (outer, inner) = unsafe { (&*outer.cast::<Location>(), &mut *inner.cast::<Location>()) };
    if inner.mount.is_none() {
        inner.mount = outer.mount.clone();
    }
    ptr::null_mut()
}
