//! What a store of the map must do, and how it can fail.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use futures_util::future::BoxFuture;
use sectional_core::{Map, NodeId, Refusal};
use serde::{Deserialize, Serialize};

use crate::Fault;
use crate::nodes::couch::Effect;
use crate::protocol::record::Ticket;

/// Changes with each write of a stored value. It is zero for one that is not there.
pub(crate) type Revision = u64;

/// A file or etcd. It holds the map and the head of the catalogue, and orders all changes of them.
pub(crate) trait MapStore: Send + Sync {
    fn map_revision(&self) -> BoxFuture<'_, Result<Revision, StoreError>>;

    fn load_map(&self) -> BoxFuture<'_, Result<(Map, Revision), StoreError>>;

    /// Stores a map unless the stored one has changed since `revision`, and says whether it did.
    /// An edit that relies on a turn gives the `head`'s revision, so that it cannot land in a later turn.
    fn swap_map<'a>(
        &'a self,
        revision: Revision,
        head: Option<Revision>,
        map: &'a Map,
    ) -> BoxFuture<'a, Result<bool, StoreError>>;

    /// The text of the catalogue's head, and its revision. The text is empty if no head is stored.
    fn load_head(&self) -> BoxFuture<'_, Result<(Vec<u8>, Revision), StoreError>>;

    /// Stores the head unless it has changed since `revision`, and returns the new revision if it did.
    /// A `durable` write survives a loss of power.
    fn swap_head(
        &self,
        revision: Revision,
        text: String,
        durable: bool,
    ) -> BoxFuture<'_, Result<Option<Revision>, StoreError>>;

    /// The proxies that have a lease, oldest first. A file has none.
    fn proxies(&self) -> BoxFuture<'_, Result<Vec<Proxy>, StoreError>>;
}

/// What a live proxy tells the others.
#[derive(Debug, Clone, Default, Serialize, Deserialize, PartialEq)]
pub(crate) struct Proxy {
    /// What the proxy's release can do. See `FORMAT`.
    pub format: u32,
    pub id: String,
    /// The version of the newest map that the proxy has taken up.
    pub version: u64,
    /// The newest change of the catalogue that the proxy has taken up.
    #[serde(default)]
    pub ticket: Ticket,
    /// The writes that the proxy sent before their database's record changed, and that may still land:
    /// node, path and effect.
    #[serde(default)]
    pub stragglers: BTreeSet<(NodeId, String, Effect)>,

    /// The admin that the proxy logs in as on the nodes.
    #[serde(default)]
    pub user: Option<String>,
    #[serde(default)]
    pub identity: ProxyIdentity,
}

/// What stays the same of a proxy when its sidecar is restarted, and its release.
#[derive(Debug, Clone, Default, Serialize, Deserialize, PartialEq)]
pub(crate) struct ProxyIdentity {
    pub format: u32,
    pub host: String,
    pub map: String,
    pub release: String,
}

impl ProxyIdentity {
    pub const FORMAT: u32 = 1;

    pub fn place(&self) -> String {
        place(&self.host, &self.map)
    }
}

/// A proxy's key in the roster.
pub(super) fn place(host: &str, map: &str) -> String {
    format!("{host}:{map}")
}

impl Proxy {
    /// This release's `format`. It does not run beside a proxy with a lower one.
    pub const FORMAT: u32 = 7;
}

#[derive(Debug, Clone, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("etcd: {0}")]
    Etcd(#[from] Fault),
    #[error("etcd holds no map yet; put one there with `sectional map push`")]
    Empty,
    /// etcd has an older map than this host, as after etcd was restored from a snapshot.
    #[error(
        "etcd has version {stored} of the map, and this host has {ours}; store the newest with `sectional map push`"
    )]
    WentBack { stored: u64, ours: u64 },
    #[error("{}: {cause}", path.display())]
    File { path: PathBuf, cause: String },
    #[error("another process holds {}", .0.display())]
    Locked(PathBuf),
    #[error("the sidecar {0} is of a release that cannot run beside this one; stop all such sidecars first")]
    OlderProxy(String),
    #[error("other proxies keep changing it")]
    Contended,
}

impl StoreError {
    pub fn file(path: &Path, cause: impl ToString) -> StoreError {
        StoreError::File { path: path.into(), cause: cause.to_string() }
    }
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Refusal {
        Refusal::unavailable(format!("The map cannot be changed now: {error}"))
    }
}
