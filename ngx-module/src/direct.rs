//! A request that one copy can answer, and the peers that it may go to.

use std::sync::Arc;

use sectional_core::attempts::{self, Conduct};
use sectional_core::route::Access;
use sectional_core::{DbName, Shard};

use crate::source::{Peer, Snapshot};

pub struct Direct<'a> {
    pub snapshot: &'a Snapshot,
    pub db: &'a DbName,
    pub shard: &'a Shard,
    pub access: Access,
    /// A bit for each of the shard's copies that may be asked.
    pub allowed: u64,
    /// Whether nginx would check a node's certificate. If not, nodes with TLS are left to the sidecar.
    pub verifies_tls: bool,
}

impl<'a> Direct<'a> {
    pub fn peer(&self, copy: usize) -> Option<&'a Arc<Peer>> {
        self.snapshot.peers.get(self.shard.copies.get(copy)?)
    }
}

impl attempts::Direct for Direct<'_> {
    fn allowed(&self) -> u64 {
        self.allowed
    }

    fn access(&self) -> Access {
        self.access
    }

    fn w(&self) -> usize {
        self.snapshot.map.w.of(self.shard.copies.len())
    }

    fn conduct(&self, copy: usize) -> Option<&Conduct> {
        let peer = self.peer(copy)?;
        let url = peer.url.as_ref()?;
        // nginx matches certificates against names only.
        let is_checked = || self.verifies_tls && url.host.parse::<std::net::IpAddr>().is_err();
        (!peer.addresses.is_empty() && (!url.tls || is_checked())).then_some(&peer.conduct)
    }
}
