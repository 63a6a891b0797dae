//! Taking note of each `proxy_pass`.
//!
//! The proxy module keeps its settings to itself, and a request shows too little of them: `proxy_pass http://couch;`
//! and `proxy_pass http://couch/shop/;` can make the same request line. So while the configuration is read, `note`
//! stands in for that directive's function.

use std::cell::Cell;
use std::ffi::{c_char, c_void};

use ngx::ffi::*;

use crate::conf::{Location, core_location};
use crate::glue::{guarded, keep};
use crate::pass::Written;
use crate::slot;

type Setter = unsafe extern "C" fn(*mut ngx_conf_t, *mut ngx_command_t, *mut c_void) -> *mut c_char;

thread_local! {
    static PROXY_PASS: Cell<Option<Setter>> = const { Cell::new(None) };
}

/// Puts the directive's own function back once the configuration has been read, or has failed.
struct StandIn(*mut ngx_command_t);

impl Drop for StandIn {
    fn drop(&mut self) {
        // SAFETY: the command is a static of nginx's, which only the configuration's thread uses.
        unsafe { (*self.0).set = PROXY_PASS.take() };
    }
}

/// Has `note` called for each `proxy_pass` of this configuration.
///
/// # Safety
/// `cf` is the configuration of the `http` block, which has yet to be read.
pub unsafe fn listen(cf: *mut ngx_conf_t) -> Option<()> {
    // SAFETY: the cycle lists its modules, whose commands end with a nameless one. The temporary pool goes before
    // this module is unloaded.
    unsafe {
        let cycle = &*(*cf).cycle;
        let modules =
            std::slice::from_raw_parts(cycle.modules, cycle.modules_n).iter().map(|module| &**module);
        let tables = modules.filter(|module| module.type_ == NGX_HTTP_MODULE as ngx_uint_t);
        let command = tables
            .filter(|module| !module.commands.is_null())
            .flat_map(|module| {
                (0..).map(|at| module.commands.add(at)).take_while(|next| (**next).name.len > 0)
            })
            .find(|command| (**command).name.as_bytes() == b"proxy_pass")?;
        PROXY_PASS.set((*command).set.replace(note));
        keep((*cf).temp_pool, StandIn(command)).map(drop)
    }
}

unsafe extern "C" fn note(
    cf: *mut ngx_conf_t,
    command: *mut ngx_command_t,
    conf: *mut c_void,
) -> *mut c_char {
    // SAFETY: nginx calls this for a directive with one argument, in a location, from a file.
    guarded(None, || unsafe {
        let result = PROXY_PASS.get()?(cf, command, conf);
        let (ctx, file) = (&*(*cf).ctx.cast::<ngx_http_conf_ctx_t>(), &*(*cf).conf_file);
        (*(*ctx.loc_conf.add(slot())).cast::<Location>()).written = Some(Written {
            url: *(*(*cf).args).as_slice::<ngx_str_t>().get(1)?,
            location: core_location(cf).name,
            place: format!("{}:{}", String::from_utf8_lossy(file.file.name.as_bytes()), file.line),
        });
        Some(result)
    })
    .unwrap_or(ngx::core::NGX_CONF_ERROR)
}
