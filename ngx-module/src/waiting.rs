//! Keeping requests waiting while their sidecar restarts.

use ngx::ffi::*;
use sectional_core::host_state::POLL;

use crate::conf::{Location, Mount, add_precontent_handler};
use crate::context::{Context, Errand};
use crate::glue::{event_time, guarded};

/// Adds our handler to the phase before a request's content is made.
///
/// # Safety
/// `cf` is the configuration of the `http` block, which has been read to its end.
pub unsafe fn install(cf: *mut ngx_conf_t) -> Option<()> {
    // SAFETY: the caller vouches for the configuration.
    unsafe { add_precontent_handler(cf, Some(wait_for_sidecar)) }
}

unsafe extern "C" fn wait_for_sidecar(request: *mut ngx_http_request_t) -> ngx_int_t {
    let go_on = NGX_DECLINED as ngx_int_t;
    // SAFETY: nginx passes a live request. A subrequest shares its connection's timer, and so does not wait.
    guarded(go_on, || unsafe {
        let is_awaited = |mount: &Mount| mount.source.shared.vouch().is_awaited(event_time());
        if !Location::of(request).mount.as_deref().is_some_and(is_awaited) || (*request).main != request {
            return go_on;
        }
        // A balancer's check is answered at once, so that its clients can go to another proxy.
        if !Context::of(request)
            .is_some_and(|context| context.is_for_cluster && context.errand != Errand::Health)
        {
            return go_on;
        }
        let event = (*(*request).connection).write;
        (*request).read_event_handler = Some(ngx_http_test_reading);
        (*request).write_event_handler = Some(look_again);
        (*event).set_delayed(1);
        ngx_add_timer(event, POLL.as_millis() as ngx_msec_t);
        NGX_AGAIN as ngx_int_t
    })
}

/// nginx calls this when the timer ends, or the connection can be written to.
unsafe extern "C" fn look_again(request: *mut ngx_http_request_t) {
    // SAFETY: the request is live until it is finalised or its phases run, and is not used after either.
    unsafe {
        let connection = &*(*request).connection;
        let is_early = (*connection.write).delayed() == 1;
        let armed = match is_early {
            true => ngx_handle_write_event(connection.write, 0),
            false => ngx_handle_read_event(connection.read, 0),
        };
        if armed != NGX_OK as ngx_int_t {
            ngx_http_finalize_request(request, NGX_HTTP_INTERNAL_SERVER_ERROR as ngx_int_t);
        } else if !is_early {
            (*request).read_event_handler = Some(ngx_http_block_reading);
            (*request).write_event_handler = Some(ngx_http_core_run_phases);
            ngx_http_core_run_phases(request);
        }
    }
}
