//! Where a location's `proxy_pass` leads, and with what URI.

use std::ptr;

use ngx::ffi::*;

use crate::glue::OK;

/// Variables whose values follow from the URI, and so cannot be a part of it.
const OF_THE_URI: [&str; 4] = ["shard_db", "shard_range", "shard_route", "shard_cache_key"];

/// A `proxy_pass` as it was written.
#[derive(Clone)]
pub struct Written {
    pub url: ngx_str_t,
    /// The name of its location.
    pub location: ngx_str_t,
    /// Its file and line.
    pub place: String,
}

/// What a location does with its requests.
#[derive(Default)]
pub enum Pass {
    /// It has no `proxy_pass`.
    #[default]
    Nowhere,
    /// They go to an upstream without `shard_select`.
    Elsewhere,
    /// They go to the cluster as `$shard_uri`, which is also what no URI means.
    Own,
    /// They go to the cluster, with `uri` in place of the location's name.
    Literal { location: Vec<u8>, uri: Vec<u8> },
    /// Variables decide on the URI, and perhaps on whether the upstream is one of `ours`.
    Template { url: Box<ngx_http_complex_value_t>, ours: Vec<Vec<u8>> },
}

impl Pass {
    pub fn may_reach_cluster(&self) -> bool {
        !matches!(self, Pass::Nowhere | Pass::Elsewhere)
    }
}

/// The host of a URL, and what follows it. The host ends at the first of `ends`.
fn split_at<'a>(url: &'a [u8], ends: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
    let address = &url[url.windows(3).position(|three| three == b"://")? + 3..];
    Some(address.split_at(address.iter().position(|byte| ends.contains(byte)).unwrap_or(address.len())))
}

/// The URI of a URL that has been worked out, if its host is one of `ours`.
pub fn uri_of<'a>(url: &'a [u8], ours: &[Vec<u8>]) -> Option<&'a [u8]> {
    let (host, uri) = split_at(url, b"/?")?;
    ours.iter().any(|name| name.eq_ignore_ascii_case(host)).then_some(uri)
}

fn variables(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|byte| *byte == b'$').skip(1).filter_map(|rest| {
        let name = rest.strip_prefix(b"{").unwrap_or(rest);
        name.split(|byte| !byte.is_ascii_alphanumeric() && *byte != b'_').next()
    })
}

impl Written {
    /// What the directive means, or why it cannot be routed. `upstreams` are those with `shard_select`.
    ///
    /// # Safety
    /// `cf` is the configuration of the `http` block, which has been read to its end.
    pub unsafe fn meaning(
        &self,
        cf: *mut ngx_conf_t,
        upstreams: &[Vec<u8>],
        has_map: bool,
    ) -> Result<Pass, String> {
        let url = self.url.as_bytes();
        let (host, uri) = split_at(url, b"/?$").filter(|_| !url.starts_with(b"$")).unwrap_or((b"", url));
        let is_own = matches!(uri, b"" | b"$shard_uri" | b"${shard_uri}") && !host.is_empty();
        let is_host_known = is_own || !uri.starts_with(b"$");
        let is_named = upstreams.iter().any(|name| name.eq_ignore_ascii_case(host));
        if (is_host_known && !is_named) || (!is_host_known && !has_map) {
            return Ok(Pass::Elsewhere);
        }
        if !has_map {
            return Err(
                "leads to an upstream with \"shard_select\", so its location needs a \"shard_map\"".into()
            );
        }
        if is_own {
            return Ok(Pass::Own);
        }
        if !uri.contains(&b'$') {
            return Ok(Pass::Literal { location: self.location.as_bytes().to_vec(), uri: uri.to_vec() });
        }
        let is_used = |name: &&str| variables(uri).any(|used| used.eq_ignore_ascii_case(name.as_bytes()));
        if let Some(name) = OF_THE_URI.into_iter().find(is_used).filter(|_| is_named) {
            return Err(format!("cannot use ${name}, which follows from the URI that it gives"));
        }
        // SAFETY: all zeroes are valid for both structures, and what is compiled lives in the configuration's pool.
        unsafe {
            let (mut text, mut url) = (self.url, Box::new(std::mem::zeroed::<ngx_http_complex_value_t>()));
            let mut order = ngx_http_compile_complex_value_t {
                cf,
                value: &mut text,
                complex_value: ptr::from_mut(&mut *url),
                ..std::mem::zeroed()
            };
            if ngx_http_compile_complex_value(&mut order) != OK {
                return Err("cannot be compiled".into());
            }
            Ok(Pass::Template { url, ours: upstreams.to_vec() })
        }
    }
}
