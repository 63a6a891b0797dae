//! The directives `shard_map`, `shard_select` and `shard_connections`.

pub mod proxy_pass;

use std::cell::RefCell;
use std::ffi::{OsStr, c_char, c_void};
use std::net::ToSocketAddrs;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::ptr;
use std::rc::Rc;
use std::sync::Arc;

use ngx::core::NGX_CONF_ERROR;
use ngx::ffi::*;
use ngx::{ngx_conf_log_error, ngx_string};
use socket2::SockAddr;

use crate::conf::{Location, Mount, Upstream, core_location, main_of};
use crate::glue::guarded;
use crate::selector;
use crate::settings::Variants;
use crate::source::{Peer, Source};

const fn command(
    name: ngx_str_t,
    kind: u32,
    conf: usize,
    set: unsafe extern "C" fn(*mut ngx_conf_t, *mut ngx_command_t, *mut c_void) -> *mut c_char,
) -> ngx_command_t {
    ngx_command_t { name, type_: kind as ngx_uint_t, set: Some(set), conf, offset: 0, post: ptr::null_mut() }
}

pub static mut COMMANDS: [ngx_command_t; 4] = [
    command(
        ngx_string!("shard_map"),
        NGX_HTTP_SRV_CONF | NGX_HTTP_LOC_CONF | NGX_CONF_TAKE1 | NGX_CONF_TAKE2,
        NGX_HTTP_LOC_CONF_OFFSET,
        shard_map,
    ),
    command(
        ngx_string!("shard_select"),
        NGX_HTTP_UPS_CONF | NGX_CONF_TAKE1,
        NGX_HTTP_SRV_CONF_OFFSET,
        shard_select,
    ),
    command(
        ngx_string!("shard_connections"),
        NGX_HTTP_MAIN_CONF | NGX_CONF_TAKE1,
        NGX_HTTP_MAIN_CONF_OFFSET,
        shard_connections,
    ),
    ngx_command_t::empty(),
];

/// Runs a directive's body on its arguments, and reports its error as nginx expects.
fn directive(cf: *mut ngx_conf_t, body: impl FnOnce(&[ngx_str_t]) -> Result<(), String>) -> *mut c_char {
    // SAFETY: while a directive is read, `args` holds its name and then its arguments.
    let args = unsafe { &(*(*cf).args).as_slice::<ngx_str_t>()[1..] };
    match guarded(Err("internal error".into()), || body(args)) {
        Ok(()) => ptr::null_mut(),
        Err(message) => {
            ngx_conf_log_error!(NGX_LOG_EMERG, cf, "{message}");
            NGX_CONF_ERROR
        }
    }
}

unsafe extern "C" fn shard_map(cf: *mut ngx_conf_t, _: *mut ngx_command_t, conf: *mut c_void) -> *mut c_char {
    directive(cf, |args| {
        // SAFETY: the directive is within `http`, and nginx passes our values of its block.
        let (location, main, core) =
            unsafe { (&mut *conf.cast::<Location>(), main_of(cf), core_location(cf)) };
        if location.mount.is_some() {
            return Err("\"shard_map\" is given twice".into());
        }
        let name = core.name.as_bytes();
        let mut prefix = match args.get(1).map(|arg| arg.as_bytes().strip_prefix(b"prefix=")) {
            Some(Some(prefix)) if prefix.starts_with(b"/") => prefix,
            Some(_) => return Err("the second argument of \"shard_map\" is prefix=/PATH".into()),
            None if name.starts_with(b"/") && core.exact_match() == 0 && core.regex.is_null() => name,
            None => b"",
        };
        while let Some(shorter) = prefix.strip_suffix(b"/") {
            prefix = shorter;
        }
        let mut file = args[0];
        // SAFETY: the cycle is the one being configured, and `file` is a string from its pool.
        if unsafe { ngx_conf_full_name((*cf).cycle, &mut file, 1) } != crate::glue::OK {
            return Err("cannot resolve the map's path".into());
        }
        let path = PathBuf::from(OsStr::from_bytes(file.as_bytes()));
        let source = match main.sources.iter().find(|source| source.shared.path == path) {
            Some(source) => source.clone(),
            None => {
                let warn = |message| {
                    ngx_conf_log_error!(NGX_LOG_WARN, cf, "{message}");
                };
                let source = Rc::new(Source::load(path, warn)?);
                main.sources.push(source.clone());
                source
            }
        };
        location.mount = Some(Rc::new(Mount {
            source,
            prefix: prefix.to_vec(),
            variants: Variants::default(),
            routes: Default::default(),
            scratch: RefCell::default(),
        }));
        Ok(())
    })
}

/// Several site files may each have this directive, so the highest number counts.
unsafe extern "C" fn shard_connections(
    cf: *mut ngx_conf_t,
    _: *mut ngx_command_t,
    _: *mut c_void,
) -> *mut c_char {
    directive(cf, |args| {
        let count = args[0].to_str().ok().and_then(|count| count.parse().ok());
        let count = count.filter(|count| (1..=1 << 20).contains(count));
        // SAFETY: the directive is within `http`.
        let main = unsafe { main_of(cf) };
        main.connections = main
            .connections
            .max(Some(count.ok_or("\"shard_connections\" takes a number from 1 to 1048576")?));
        Ok(())
    })
}

fn sidecar_peer(argument: &[u8]) -> Result<Peer, String> {
    let text = str::from_utf8(argument).ok().and_then(|text| text.strip_prefix("sidecar="));
    let text = text.ok_or("\"shard_select\" takes sidecar=HOST:PORT or sidecar=unix:PATH")?;
    let addresses = match text.strip_prefix("unix:") {
        Some(path) => SockAddr::unix(path).map(|address| vec![address]),
        None => text.to_socket_addrs().map(|found| found.map(SockAddr::from).collect()),
    };
    let addresses = addresses.map_err(|error| format!("the sidecar's address \"{text}\": {error}"))?;
    Ok(Peer::new(text.into(), addresses, None))
}

unsafe extern "C" fn shard_select(
    cf: *mut ngx_conf_t,
    _: *mut ngx_command_t,
    conf: *mut c_void,
) -> *mut c_char {
    directive(cf, |args| {
        // SAFETY: within `upstream`, the upstream module's server slot holds that block.
        let (ours, main, upstream) = unsafe {
            let ctx = &*(*cf).ctx.cast::<ngx_http_conf_ctx_t>();
            let block = *ctx.srv_conf.add(ngx_http_upstream_module.ctx_index);
            (&mut *conf.cast::<Upstream>(), main_of(cf), &mut *block.cast::<ngx_http_upstream_srv_conf_t>())
        };
        if upstream.peer.init_upstream.is_some() {
            return Err("\"shard_select\" must come first in its upstream, and only once".into());
        }
        ours.sidecar = Some(Arc::new(sidecar_peer(args[0].as_bytes())?));
        main.sidecars.extend(ours.sidecar.clone());
        main.upstreams.push(upstream.host.as_bytes().to_vec());
        upstream.peer.init_upstream = Some(selector::init_upstream);
        // nginx refuses an upstream without a server. This one has no address and is never used.
        // SAFETY: `servers` is the block's array of this type, for which all zeroes are valid.
        unsafe {
            let server = ngx_array_push(upstream.servers).cast::<ngx_http_upstream_server_t>();
            ptr::NonNull::new(server).ok_or("out of memory")?.write_bytes(0, 1);
        }
        Ok(())
    })
}
