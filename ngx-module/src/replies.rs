//! What clients get back: refusals, nginx's own errors as CouchDB's JSON, and `Location` headers.

mod location;

use std::ptr;

use ngx::ffi::*;
use ngx::ngx_string;
use sectional_core::Refusal;

use crate::conf::{Location, add_precontent_handler, core_main};
use crate::context::Context;
use crate::glue::{self, ERROR, OK, guarded};
use crate::pass::Pass;

static mut NEXT_HEADER_FILTER: ngx_http_output_header_filter_pt = None;
static mut NEXT_BODY_FILTER: ngx_http_output_body_filter_pt = None;

pub unsafe extern "C" fn install(cf: *mut ngx_conf_t) -> ngx_int_t {
    // SAFETY: configuration runs on one thread, and has been read to its end.
    unsafe {
        if add_precontent_handler(cf, Some(refuse_early)).is_none() {
            return ERROR;
        }
        NEXT_HEADER_FILTER = ptr::replace(&raw mut ngx_http_top_header_filter, Some(filter_header));
        NEXT_BODY_FILTER = ptr::replace(&raw mut ngx_http_top_body_filter, Some(filter_body));
    }
    OK
}

/// Ends a request that has no route, before its body is read.
unsafe extern "C" fn refuse_early(request: *mut ngx_http_request_t) -> ngx_int_t {
    guarded(NGX_HTTP_INTERNAL_SERVER_ERROR as ngx_int_t, || {
        // SAFETY: nginx passes a live request.
        let context = unsafe { Context::before_pass(request) }.filter(|context| context.is_for_cluster);
        if context.is_some() {
            // SAFETY: as above.
            unsafe { supply_host(&mut *request) };
        }
        match context.and_then(|context| context.refusal.as_ref()) {
            // Any status that nginx has a page for will do: the filters put the right one in.
            Some(_) => NGX_HTTP_NOT_FOUND as ngx_int_t,
            None => NGX_DECLINED as ngx_int_t,
        }
    })
}

/// Gives `$http_host` a value where the host is not in a header, as nginx itself does for HTTP/2.
///
/// # Safety
/// The request's pointers are nginx's own, unchanged.
unsafe fn supply_host(request: &mut ngx_http_request_t) -> Option<()> {
    // SAFETY: the header and its text are in the request's pool, and all zeroes are a valid header.
    unsafe {
        if request.headers_in.host.is_null() && !glue::host(request).is_empty() {
            let value = glue::concat(request.pool, &[glue::host(request)])?;
            let header = ngx_table_elt_t { hash: 1, key: ngx_string!("Host"), value, ..std::mem::zeroed() };
            request.headers_in.host = glue::keep(request.pool, header)?;
        }
        Some(())
    }
}

fn refusal_for(status: u16) -> Refusal {
    let (error, reason) = match status {
        400 => ("bad_request", "The request is malformed."),
        401 => ("unauthorized", "The proxy requires authentication."),
        403 => ("forbidden", "The proxy refuses this request."),
        404 => ("not_found", "missing"),
        405 => ("method_not_allowed", "The proxy does not allow this method."),
        412 => ("precondition_failed", "A precondition of the request does not hold."),
        413 => ("too_large", "The request body is larger than client_max_body_size."),
        416 => ("requested_range_not_satisfiable", "Requested range not satisfiable"),
        429 => ("too_many_requests", "The proxy limits the rate of requests."),
        502 => ("bad_gateway", "The proxy got no valid reply."),
        503 => ("service_unavailable", "The proxy cannot take this request now."),
        504 => ("gateway_timeout", "timeout"),
        _ => ("proxy_error", "nginx could not carry out the request. See its error log."),
    };
    Refusal::new(status, error, reason)
}

unsafe extern "C" fn filter_header(request: *mut ngx_http_request_t) -> ngx_int_t {
    // SAFETY: nginx passes a live request, and the next filter was stored at configuration.
    unsafe {
        if Location::of(request).has_couch_clients && ptr::eq((*request).main, request) {
            guarded(None, || {
                let context = Context::of(request)?;
                let request = &mut *request;
                if request.err_status >= 400 {
                    if is_page_for_couch_client(request, context) {
                        describe_error(request, context);
                        allow_origin(request, context);
                    }
                } else if context.is_for_cluster {
                    crate::cache::note_failed_login(request, context);
                    #[cfg(nginx_has_cache)]
                    crate::cache::store::decide(request, context);
                    if matches!(request.headers_out.status, 201..=399) {
                        location::rewrite(request, context);
                    }
                }
                Some(())
            });
        }
        NEXT_HEADER_FILTER.map_or(ERROR, |next| next(request))
    }
}

/// Whether a reply with an error's status is nginx's own page, for a request that was meant for the cluster.
///
/// # Safety
/// The request's pointers are nginx's own, unchanged.
unsafe fn is_page_for_couch_client(request: &ngx_http_request_t, context: &Context) -> bool {
    // SAFETY: the upstream and its header are null or in the request's pool, and the phase is one of the engine's.
    unsafe {
        if context.is_for_cluster {
            // An `error_page` that the cluster serves has such a status too.
            let given =
                request.upstream.as_ref().and_then(|upstream| upstream.headers_in.content_type.as_ref());
            return given.is_none_or(|given| given.value.data != request.headers_out.content_type.data);
        }
        // A request that has come as far as its content is for a file, or for another module.
        let core = core_main(request.main_conf);
        let checker = (*core.phase_engine.handlers.offset(request.phase_handler)).checker;
        let content: ngx_http_phase_handler_pt = Some(ngx_http_core_content_phase);
        matches!(Location::of(request).pass, Pass::Nowhere)
            && !checker.zip(content).is_some_and(|(checker, content)| ptr::fn_addr_eq(checker, content))
    }
}

fn describe_error(request: &mut ngx_http_request_t, context: &mut Context) {
    // A refusal of ours is only the cause if nginx got as far as our handler or the selector.
    let ours = matches!(request.err_status, 404 | 500 | 502 | 504);
    let refusal = match context.refusal.take() {
        Some(refusal) if ours => *refusal,
        _ => refusal_for(request.err_status as u16),
    };
    let body = refusal.to_json();
    request.err_status = refusal.status.into();
    let headers = &mut request.headers_out;
    headers.status = refusal.status.into();
    headers.content_length_n = body.len() as off_t;
    headers.content_type = ngx_string!("application/json");
    headers.content_type_len = headers.content_type.len;
    headers.content_type_lowcase = ptr::null_mut();
    context.error_body = Some(body);
}

/// Gives an error of nginx's the CORS headers that a node would, so that a page can read it.
///
/// # Safety
/// The request's header lists are nginx's own, unchanged.
unsafe fn allow_origin(request: &mut ngx_http_request_t, context: &Context) -> Option<()> {
    // SAFETY: the lists are nginx's own, and each new header is filled in at once, with text in the
    // request's pool.
    unsafe {
        // nginx refuses a malformed request line before it has made the list of headers, so there may be no
        // list.
        request.headers_in.headers.last.as_ref()?;
        let origin = glue::headers(&mut request.headers_in.headers)
            .find(|header| header.key.as_bytes().eq_ignore_ascii_case(b"origin"))?
            .value;
        let host = String::from_utf8_lossy(glue::host(request)).into_owned();
        for (name, value) in context.snapshot().state.cors.headers(origin.to_str().ok()?, &host) {
            glue::add_reply_header(request, name.as_bytes(), value.as_bytes())?;
        }
        Some(())
    }
}

unsafe extern "C" fn filter_body(request: *mut ngx_http_request_t, chain: *mut ngx_chain_t) -> ngx_int_t {
    // SAFETY: nginx passes a live request. Later filters copy the link, and the buffer is in the pool.
    unsafe {
        let Some(next) = NEXT_BODY_FILTER else { return ERROR };
        if (*request).err_status == 0 {
            return next(request, chain);
        }
        // nginx sends its error page in one call of this filter, so the JSON replaces the whole page.
        let Some(body) = Context::existing(request).and_then(|context| context.error_body.take()) else {
            return next(request, chain);
        };
        let Some(buf) = glue::buffer((*request).pool, &[body.as_bytes()]) else { return ERROR };
        buf.set_last_buf(1);
        buf.set_last_in_chain(1);
        next(request, &mut ngx_chain_t { buf, next: ptr::null_mut() })
    }
}
