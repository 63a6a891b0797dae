//! The module's variables, `$shard_uri` and the others.

use ngx::ffi::*;
use ngx::ngx_string;

use crate::conf::{core_main, main_of};
use crate::context::Context;
use crate::glue::{ERROR, OK, concat, guarded};
use crate::keyed::{self, KeyedHash};
use crate::{cache, client};

const URI: usize = 0;
const DB: usize = 1;
const RANGE: usize = 2;
const ROUTE: usize = 3;
const LOGIN: usize = 4;
const CACHE_KEY: usize = 5;
const CLIENT: usize = 6;
const REQUEST_ID: usize = 7;

/// # Safety
/// `cf` is the configuration of the `http` block.
pub unsafe fn add(cf: *mut ngx_conf_t) -> ngx_int_t {
    let variables = [
        (ngx_string!("shard_uri"), URI),
        (ngx_string!("shard_db"), DB),
        (ngx_string!("shard_range"), RANGE),
        (ngx_string!("shard_route"), ROUTE),
        (ngx_string!("shard_login"), LOGIN),
        (ngx_string!("shard_cache_key"), CACHE_KEY),
        (ngx_string!("shard_client"), CLIENT),
        (ngx_string!("shard_request_id"), REQUEST_ID),
    ];
    // With an index, nginx draws `$request_id` once for a request, however often it is asked for.
    // SAFETY: `cf` is live, and nginx copies the name.
    if unsafe { ngx_http_get_variable_index(cf, &mut ngx_string!("request_id")) } == ERROR {
        return ERROR;
    }
    if keyed::prepare().and(cache::prepare()).is_none() {
        return ERROR;
    }
    for (mut name, which) in variables {
        // nginx must not cache the values: they depend on the location, and the route changes with a
        // failover.
        // SAFETY: `cf` is live, and nginx copies the name.
        let variable =
            unsafe { ngx_http_add_variable(cf, &mut name, NGX_HTTP_VAR_NOCACHEABLE as _).as_mut() };
        let Some(variable) = variable else { return ERROR };
        variable.get_handler = Some(get);
        variable.data = which;
    }
    OK
}

/// Tells each map whether the configuration names `$shard_cache_key` anywhere.
///
/// # Safety
/// `cf` is the configuration of the `http` block, which has been read to its end.
pub unsafe fn note_use_of_cache(cf: *mut ngx_conf_t) {
    // SAFETY: each module's values are in its slot, and the core's array has the variables that are named.
    let (main, named) = unsafe {
        let core = core_main((*(*cf).ctx.cast::<ngx_http_conf_ctx_t>()).main_conf);
        (main_of(cf), core.variables.as_slice::<ngx_http_variable_t>())
    };
    let is_named = named.iter().any(|variable| variable.name.as_bytes() == b"shard_cache_key");
    main.sources.iter().for_each(|source| source.is_cached.set(is_named));
}

unsafe extern "C" fn get(
    request: *mut ngx_http_request_t,
    out: *mut ngx_variable_value_t,
    which: usize,
) -> ngx_int_t {
    guarded(ERROR, || {
        // SAFETY: nginx passes a live request and value. The text ends up in the request's pool.
        let (text, out) = unsafe {
            let keep = |text: &[u8]| concat((*request).pool, &[text]);
            let lend = |text: &[u8]| ngx_str_t { len: text.len(), data: text.as_ptr().cast_mut() };
            let text = match which {
                LOGIN => KeyedHash::of_login(&mut *request).and_then(|login| keep(&login.text())),
                CLIENT => Some(lend(client::address(&mut *request))),
                REQUEST_ID => client::request_id(&mut *request).map(lend),
                _ => Context::of(request).and_then(|context| match which {
                    URI => Some(lend(context.own)),
                    CACHE_KEY => keep(cache::key(&mut *request, context)),
                    DB => keep(context.db.as_ref()?.as_bytes()),
                    RANGE => keep(&context.shard()?.range.text()),
                    _ => keep(if context.went_direct { b"direct" } else { b"sidecar" }),
                }),
            };
            (text, &mut *out)
        };
        out.set_not_found(text.is_none().into());
        out.set_valid(text.is_some().into());
        out.set_no_cacheable(1);
        let text = text.unwrap_or_default();
        set_len(out, text.len as u32);
        out.data = text.data;
        OK
    })
}

/// Sets a value's length with one store. The generated setter goes bit by bit, which would be a tenth of all
/// that the module costs.
fn set_len(value: &mut ngx_variable_value_t, len: u32) {
    const BITS: u32 = (1 << 28) - 1;
    if cfg!(target_endian = "big") {
        return value.set_len(len);
    }
    // SAFETY: the value begins with one word of bit fields, of which `len` is the lowest 28 bits.
    let word = unsafe { &mut *std::ptr::from_mut(value).cast::<u32>() };
    *word = *word & !BITS | len & BITS;
}
