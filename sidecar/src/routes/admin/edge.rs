//! What a request for `doctor` shows of the nginx that it came through.

use hyper::Version;
use sectional_cluster::doctor::Finding;
use sectional_core::route::{MODULE_PARAMETER, RELEASE};

use crate::http::request::{FORWARDED_HOST, REQUEST_ID, Request};

pub fn findings(request: &Request) -> Vec<Finding> {
    let module = request.query.get(MODULE_PARAMETER);
    let has_headers = [FORWARDED_HOST, REQUEST_ID].iter().all(|name| request.headers.contains_key(name));
    // nginx speaks HTTP/1.0 unless it is told otherwise. A request with no sign of nginx was sent straight to
    // the sidecar, and gives no findings.
    let keeps_alive = request.version != Version::HTTP_10 && request.header("connection") != Some("close");
    if module.is_none() && !has_headers && request.version != Version::HTTP_10 {
        return Vec::new();
    }
    let mut findings = Vec::new();
    if module != Some(RELEASE) {
        let version = module.map_or("an older version".into(), crate::http::limits::excerpt);
        findings.push(Finding::of_proxy(
            format!("nginx's module has {version}, and the sidecar has version {RELEASE}."),
            "Install the module of the sidecar's release, and restart nginx. A reload keeps the old one.",
        ));
    }
    if !has_headers || !keeps_alive {
        findings.push(Finding::of_proxy(
            "The location lacks the settings of sectional-proxy.conf, so feeds time out and large bodies are refused.",
            "Add `include sectional-proxy.conf;` to the location with shard_map, and reload nginx.",
        ));
    }
    findings
}
