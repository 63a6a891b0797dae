//! When a request's context is made, and when it is made again: nginx may change a request until it is sent.

use std::borrow::Cow;
use std::ptr;

use ngx::ffi::*;
use sectional_core::route_table::Vouch;

use super::{Context, Errand};
use crate::conf::{Location, Mount};
use crate::glue::{self, OK, event_time, keep_with};
use crate::pass::{self, Pass};
use crate::{slot, target};

impl Context {
    /// The request's context, if it has one that belongs to its present location.
    ///
    /// # Safety
    /// `request` is live, and no other reference to its context is in use.
    pub unsafe fn existing<'a>(request: *mut ngx_http_request_t) -> Option<&'a mut Context> {
        // SAFETY: our slot is null or holds what `of` stored, which lives as long as the request.
        unsafe {
            let context = (*(*request).ctx.add(slot())).cast::<Context>().as_mut()?;
            ptr::eq(context.location, Location::of(request)).then_some(context)
        }
    }

    /// The request's context, made on first use. A location without a map has none.
    ///
    /// # Safety
    /// As for `existing`.
    #[inline]
    pub unsafe fn of<'a>(request: *mut ngx_http_request_t) -> Option<&'a mut Context> {
        // SAFETY: the caller vouches for the request.
        unsafe {
            let asked = [(*request).uri.data, (*request).args.data];
            Context::existing(request)
                .filter(|context| context.made_for == asked)
                .or_else(|| Context::new(request))
        }
    }

    /// As `of`, once all variables have the values that `proxy_pass` will see.
    ///
    /// # Safety
    /// As for `existing`.
    #[inline]
    pub unsafe fn before_pass<'a>(request: *mut ngx_http_request_t) -> Option<&'a mut Context> {
        // SAFETY: the caller vouches for the request.
        unsafe {
            match Location::of(request).pass {
                Pass::Nowhere | Pass::Elsewhere => None,
                Pass::Template { .. } => Context::new(request),
                _ => Context::of(request),
            }
        }
    }

    /// As `of`, once the proxy module has made its request for `sent`. It is routed anew if that comes as a surprise.
    ///
    /// # Safety
    /// As for `existing`, and `sent` is in the request's pool.
    #[inline]
    pub unsafe fn for_upstream<'a>(
        request: *mut ngx_http_request_t,
        sent: &'static [u8],
    ) -> Option<&'a mut Context> {
        // SAFETY: the caller vouches for the request.
        unsafe {
            let context = Context::of(request)?;
            if context.is_for_cluster && context.given.is_none_or(|given| given == sent) {
                return Some(context);
            }
            (*(*request).upstream).set_cacheable(0);
            Context::for_given(request, context, sent)
        }
    }

    /// # Safety
    /// As for `existing`.
    #[inline(never)]
    unsafe fn new<'a>(request: *mut ngx_http_request_t) -> Option<&'a mut Context> {
        // SAFETY: the context dies with the request's pool, before the strings and the configuration that it borrows.
        // No reference to it is used across the variables' evaluation, which may ask for it.
        unsafe {
            let (location, context) = (Location::of(request), Context::install(request)?);
            context.is_for_cluster = matches!(location.pass, Pass::Own | Pass::Literal { .. });
            match &location.pass {
                Pass::Literal { location, uri } => {
                    context.own = context.aim(&*request, target::literal(&*request, location, uri))?
                }
                _ => context.read_own(&*request)?,
            }
            let Pass::Template { url, ours } = &location.pass else { return Some(context) };
            let mut text = ngx_str_t::default();
            if ngx_http_complex_value(request, ptr::from_ref(&**url).cast_mut(), &mut text) != OK {
                return None;
            }
            let context = Context::existing(request)?;
            match pass::uri_of(text.as_bytes(), ours) {
                Some([]) => context.is_for_cluster = true,
                Some(given) => {
                    return Context::for_given(request, context, glue::copy((*request).pool, &[given])?);
                }
                None => {}
            }
            Some(context)
        }
    }

    /// Replaces the context `before` with one for the URI that a `proxy_pass` gave.
    ///
    /// # Safety
    /// As for `existing`.
    #[inline(never)]
    unsafe fn for_given<'a>(
        request: *mut ngx_http_request_t,
        before: &mut Context,
        given: &'static [u8],
    ) -> Option<&'a mut Context> {
        // SAFETY: the caller vouches for the request.
        unsafe {
            let context = Context::install(request)?;
            (context.is_for_cluster, context.own, context.given) = (true, before.own, Some(given));
            let lacks_own = before.own == target::NONE
                && given.windows(target::NONE.len()).any(|part| part == target::NONE);
            let target = match before.refusal.take().filter(|_| lacks_own) {
                Some(refusal) => Err(*refusal),
                None => target::given(&*request, given),
            };
            context.aim(&*request, target)?;
            Some(context)
        }
    }

    /// Gives the request a blank context, if its location has a map.
    ///
    /// # Safety
    /// As for `existing`.
    #[inline(always)]
    unsafe fn install<'a>(request: *mut ngx_http_request_t) -> Option<&'a mut Context> {
        // SAFETY: the caller vouches for the request, whose pool holds the context.
        unsafe {
            let location = Location::of(request);
            let mount = location.mount.as_deref()?;
            let context = keep_with((*request).pool, || Context::blank(&*request, location, mount))?;
            *(*request).ctx.add(slot()) = ptr::from_mut(context).cast();
            Some(context)
        }
    }

    #[inline(always)]
    fn blank(request: &ngx_http_request_t, location: &Location, mount: &'static Mount) -> Context {
        Context {
            mount,
            location,
            made_for: [request.uri.data, request.args.data],
            is_for_cluster: false,
            own: &[],
            given: None,
            path: Cow::Borrowed(&[]),
            query: &[],
            db: None,
            doc: None,
            cache: None,
            #[cfg(nginx_has_cache)]
            body_readers: Default::default(),
            errand: Errand::Other,
            pool: request.pool,
            snapshot: mount.source.snapshot(event_time()).0,
            shard: ptr::null(),
            shape: None,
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
}
