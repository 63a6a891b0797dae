//! Taking nodes' addresses and copies' names out of what a client is shown.

use std::borrow::Cow;

use hyper::HeaderMap;
use hyper::header::{HeaderValue, LOCATION};
use memchr::memmem;
use sectional_cluster::Topology;
use sectional_core::{DbName, Range, uri};

/// Texts to replace, each with what takes its place.
#[derive(Default)]
pub struct Renames(Vec<(String, String)>);

impl Renames {
    /// Replaces the names of a database's copies, plain or URL-encoded, with the database's own name.
    pub fn of_copies(topology: &Topology, db: &DbName) -> Renames {
        Renames::of_ranges(topology, db, topology.layout(db).shards.iter().map(|shard| shard.range))
    }

    /// As `of_copies`, for the copies of these ranges.
    pub fn of_ranges(topology: &Topology, db: &DbName, ranges: impl IntoIterator<Item = Range>) -> Renames {
        let mut pairs = Vec::new();
        for range in ranges {
            let name = topology.copy_name(db, range);
            let encoded = uri::encode(&name);
            if encoded != name {
                pairs.push((encoded, uri::encode(db)));
            }
            pairs.push((name, db.to_string()));
        }
        Renames(pairs)
    }

    /// Also replaces the host and port of a node's URL with the client's `host`.
    pub fn with_host(mut self, url: &str, host: &str) -> Renames {
        self.0.extend(url.split('/').nth(2).map(|address| (address.into(), host.into())));
        self
    }

    pub fn apply<'a>(&self, text: &'a [u8]) -> Cow<'a, [u8]> {
        let mut text = Cow::Borrowed(text);
        for (old, new) in &self.0 {
            if memmem::find(&text, old.as_bytes()).is_none() {
                continue;
            }
            let (mut out, mut from) = (Vec::with_capacity(text.len()), 0);
            for at in memmem::find_iter(&text, old) {
                out.extend([&text[from..at], new.as_bytes()].concat());
                from = at + old.len();
            }
            out.extend_from_slice(&text[from..]);
            text = out.into();
        }
        text
    }

    pub fn apply_to_headers(&self, headers: &mut HeaderMap) {
        for value in headers.values_mut() {
            if let Ok(renamed) = HeaderValue::from_bytes(&self.apply(value.as_bytes())) {
                *value = renamed;
            }
        }
    }
}

/// Turns a `Location` that leads to a node into a path below the mount. nginx adds its own address.
pub fn make_location_relative(topology: &Topology, headers: &mut HeaderMap) {
    let Some(target) = headers.get(LOCATION) else { return };
    let below =
        |url: &str| target.as_bytes().strip_prefix(url.as_bytes()).filter(|path| path.starts_with(b"/"));
    let path = topology.servers.values().find_map(|server| below(&server.url));
    if let Some(path) = path.and_then(|path| HeaderValue::from_bytes(path).ok()) {
        headers.insert(LOCATION, path);
    }
}
