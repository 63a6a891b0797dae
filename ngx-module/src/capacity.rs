//! How many connections a worker can hold: raising that for `shard_connections`, and telling `doctor`.

use ngx::ffi::*;
use sectional_core::route::ModuleFacts;

/// The soft and the hard limit on this process's open files.
fn file_limits() -> (u64, u64) {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the pointer is to a live `rlimit`.
    unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) };
    #[allow(clippy::useless_conversion, reason = "the type has 32 bits on some machines")]
    (limit.rlim_cur.into(), limit.rlim_max.into())
}

/// # Safety
/// `cycle` is live and fully configured.
unsafe fn core_of(cycle: *const ngx_cycle_t) -> *mut ngx_core_conf_t {
    // SAFETY: the core module's slot holds its settings.
    unsafe { (*(*cycle).conf_ctx.add(ngx_core_module.index)).cast() }
}

/// Raises `worker_connections` and `worker_rlimit_nofile` to `least`, as far as the system lets a process.
///
/// # Safety
/// `cycle` is fully configured, and has started no worker.
pub unsafe fn raise(cycle: *mut ngx_cycle_t, least: usize) {
    // SAFETY: the caller vouches for the cycle. Workers size their tables by both values when they start.
    let (core, cycle) = unsafe { (&mut *core_of(cycle), &mut *cycle) };
    let (soft, hard) = file_limits();
    let files = u64::try_from(core.rlimit_nofile).unwrap_or(soft);
    let wanted = hard.min(least as u64);
    if wanted > files {
        core.rlimit_nofile = wanted as ngx_int_t;
    }
    cycle.connection_n = cycle.connection_n.max(least);
}

/// What `doctor` is told of this nginx.
///
/// # Safety
/// The request's pointers are nginx's own, unchanged.
pub unsafe fn facts(request: &ngx_http_request_t) -> ModuleFacts {
    // SAFETY: a worker's cycle is configured. A request line is read by the settings of its address's default server.
    let (core, connections, server) = unsafe {
        let address = &*(*(*request.main).http_connection).addr_conf;
        (&*core_of(ngx_cycle), (*ngx_cycle).connection_n as u64, &*address.default_server)
    };
    ModuleFacts {
        workers: if core.master == 0 { 1 } else { core.worker_processes as u64 },
        connections,
        files: file_limits().0,
        longest_uri: server.large_client_header_buffers.size as u64,
    }
}
