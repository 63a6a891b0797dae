//! The nginx module: its tables, and the hooks that nginx calls at start and stop.

mod background;
mod cache;
mod capacity;
mod client;
mod conf;
mod context;
mod direct;
mod directives;
mod glue;
mod keyed;
mod members;
mod notices;
mod pass;
mod replies;
mod routes;
mod selector;
mod settings;
mod source;
mod target;
mod variables;
mod waiting;

use std::ptr;

use ngx::ffi::*;

use crate::glue::guarded;

static MODULE_CTX: ngx_http_module_t = ngx_http_module_t {
    preconfiguration: Some(prepare),
    postconfiguration: Some(install),
    create_main_conf: Some(conf::create::<conf::Main>),
    init_main_conf: None,
    create_srv_conf: Some(conf::create::<conf::Upstream>),
    merge_srv_conf: None,
    create_loc_conf: Some(conf::create::<conf::Location>),
    merge_loc_conf: Some(conf::merge_location),
};

ngx::ngx_modules!(ngx_http_sectional_module);

#[used]
#[allow(non_upper_case_globals)]
#[unsafe(no_mangle)]
pub static mut ngx_http_sectional_module: ngx_module_t = ngx_module_t {
    ctx: ptr::addr_of!(MODULE_CTX).cast_mut().cast(),
    commands: (&raw mut directives::COMMANDS).cast(),
    type_: NGX_HTTP_MODULE as ngx_uint_t,
    init_module: Some(init_module),
    init_process: Some(init_process),
    exit_process: Some(exit_process),
    ..ngx_module_t::default()
};

/// This module's position in nginx's arrays of contexts and configurations.
fn slot() -> usize {
    // SAFETY: nginx sets the index once, before it calls any of our functions.
    unsafe { ngx_http_sectional_module.ctx_index }
}

unsafe extern "C" fn prepare(cf: *mut ngx_conf_t) -> ngx_int_t {
    // SAFETY: nginx passes the configuration of the `http` block, before it reads that.
    guarded(glue::ERROR, || unsafe {
        if directives::proxy_pass::listen(cf).is_none() {
            ngx::ngx_conf_log_error!(NGX_LOG_EMERG, cf, "sectional needs nginx's proxy module");
            return glue::ERROR;
        }
        variables::add(cf)
    })
}

unsafe extern "C" fn install(cf: *mut ngx_conf_t) -> ngx_int_t {
    // SAFETY: nginx passes the configuration of the `http` block, which has been read to its end.
    unsafe {
        variables::note_use_of_cache(cf);
        waiting::install(cf).map_or(glue::ERROR, |()| replies::install(cf))
    }
}

unsafe extern "C" fn init_module(cycle: *mut ngx_cycle_t) -> ngx_int_t {
    // SAFETY: nginx passes a cycle that is configured, before it starts that one's workers.
    guarded(glue::ERROR, || unsafe {
        if let Some(least) = conf::Main::of_cycle(cycle).and_then(|main| main.connections) {
            capacity::raise(cycle, least);
        }
        glue::OK
    })
}

unsafe extern "C" fn init_process(cycle: *mut ngx_cycle_t) -> ngx_int_t {
    guarded(glue::ERROR, || {
        // SAFETY: nginx passes the running cycle, whose configuration outlives this call.
        let (main, role) = unsafe { (conf::Main::of_cycle(cycle), ngx_process) };
        if role != NGX_PROCESS_HELPER as ngx_uint_t
            && let Some(main) = main
        {
            background::start(&main.sources, &main.sidecars);
        }
        glue::OK
    })
}

unsafe extern "C" fn exit_process(_cycle: *mut ngx_cycle_t) {
    guarded((), glue::close_log);
}
