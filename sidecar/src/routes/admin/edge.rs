//! What a request for `doctor` shows of the nginx that it came through.

use hyper::Version;
use sectional_cluster::doctor::Finding;
use sectional_core::route::{MODULE_PARAMETER, ModuleFacts, RELEASE};

use crate::http::request::{FORWARDED_HOST, REQUEST_ID, Request};

/// The longest URL that the sidecar takes.
const LONGEST_URI: u64 = 64 << 10;

pub fn findings(request: &Request) -> Vec<Finding> {
    let (sidecar, mut findings) = (&request.caller.sidecar, of_location(request));
    if let Some(facts) = ModuleFacts::from_query(|name| request.query.get(name)) {
        findings.extend(of_limits(facts, sidecar.settings.max_feeds as u64));
    }
    if sidecar.leaving.is_drained() {
        findings.push(Finding::of_proxy(
            "This proxy is drained, so balancers send it no clients.",
            "Run `sectional proxy resume` on it.",
        ));
    }
    findings
}

fn of_limits(facts: ModuleFacts, max_feeds: u64) -> Vec<Finding> {
    let ModuleFacts { workers, connections, files, longest_uri } = facts;
    let mut findings = Vec::new();
    if facts.feeds() < max_feeds {
        let needed = ModuleFacts::needed_for(max_feeds.div_ceil(workers.max(1)));
        findings.push(Finding::of_proxy(
            format!(
                "nginx runs out of connections at about {} feeds, where the sidecar allows {max_feeds}. It has \
                 worker_processes {workers}, worker_connections {connections} and {files} open files for each.",
                facts.feeds()
            ),
            format!("Set worker_connections and worker_rlimit_nofile to at least {needed}, or lower --max-feeds."),
        ));
    }
    if longest_uri < LONGEST_URI {
        findings.push(Finding::of_proxy(
            format!(
                "nginx refuses a URL of more than {longest_uri} bytes, and a `since` or `keys` can be longer."
            ),
            "Add `large_client_header_buffers 4 128k;` to the default server of this address.",
        ));
    }
    findings
}

fn of_location(request: &Request) -> Vec<Finding> {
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
