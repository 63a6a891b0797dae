//! `sectional map ensure`: a map for a proxy that starts unattended, as in a container.

use std::path::Path;
use std::time::{Duration, Instant};

use hyper::HeaderMap;
use sectional_cluster::client::Http;
use sectional_cluster::placement::Nodes;
use sectional_cluster::store::{Etcd, RecoverError, read_map, recover, write_atomically};
use sectional_core::Map;

use super::{new_map, summary};
use crate::Result;

/// How long nodes and etcd that start at the same time are waited for.
const UP_WITHIN: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(500);

pub struct Ensuring {
    pub nodes: Nodes,
    pub q: usize,
    pub n: Option<usize>,
    pub http: Http,
    pub login: HeaderMap,
    pub etcd: Option<Etcd>,
}

enum Attempt {
    /// The map, and where it has come from.
    Found(Box<Map>, &'static str),
    WaitingFor(String),
}

impl Ensuring {
    async fn attempt(&self) -> Result<Attempt> {
        if let Some(etcd) = &self.etcd {
            match etcd.load().await {
                Ok(Some((map, _))) => return Ok(Attempt::Found(map.into(), "from etcd")),
                Ok(None) => {}
                Err(fault) if fault.is_transient() => {
                    return Ok(Attempt::WaitingFor(format!("etcd: {fault}")));
                }
                Err(fault) => return Err(format!("etcd: {fault}").into()),
            }
        }
        if self.nodes.is_empty() {
            return Err("there is no map yet; name the nodes with --node or in SECTIONAL_NODES".into());
        }
        let urls = Vec::from_iter(self.nodes.values().map(|node| node.url.clone()));
        // A new map would hide the data of a cluster, so every node must say that it has none.
        let (map, origin) = match recover(&self.http, &urls, self.login.clone(), None).await {
            Ok(recovered) => (recovered.map, "from the nodes"),
            Err(RecoverError::NoMap) => (new_map(self.nodes.clone(), self.q, self.n)?, "for a new cluster"),
            Err(RecoverError::Node(url, fault)) if fault.is_transient() => {
                return Ok(Attempt::WaitingFor(format!("{url}: {fault}")));
            }
            Err(error @ RecoverError::TooFew { .. }) => return Ok(Attempt::WaitingFor(error.to_string())),
            Err(error) => return Err(error.into()),
        };
        if let Some(etcd) = &self.etcd
            && etcd.swap(0, &map).await != Ok(true)
        {
            return Ok(Attempt::WaitingFor("etcd, which may have another proxy's map by now".into()));
        }
        Ok(Attempt::Found(map.into(), origin))
    }

    pub async fn run(&self, path: &Path) -> Result {
        if path.try_exists().map_err(|error| format!("{}: {error}", path.display()))? {
            say!("{} is there: {}", path.display(), summary(&read_map(path)?));
            return Ok(());
        }
        let (began, mut said) = (Instant::now(), String::new());
        loop {
            match self.attempt().await? {
                Attempt::Found(map, origin) => {
                    write_atomically(path, map.to_json(), true).await?;
                    say!("Wrote {}, {origin}: {}", path.display(), summary(&map));
                    return Ok(());
                }
                Attempt::WaitingFor(what) if began.elapsed() > UP_WITHIN => return Err(what.into()),
                Attempt::WaitingFor(what) if what != said => {
                    eprintln!("Waiting for {what}");
                    said = what;
                }
                Attempt::WaitingFor(_) => {}
            }
            tokio::time::sleep(POLL).await;
        }
    }
}
