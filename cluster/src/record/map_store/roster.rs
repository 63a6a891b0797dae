//! The proxies that have ever joined, so that one which is lost is missed.

use sectional_core::Refusal;
use serde::{Deserialize, Serialize};

use super::etcd::EtcdMember;
use super::maps::Maps;
use super::store::{MapStore, ProxyIdentity, StoreError, place};

/// A proxy, as `status` lists it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ProxyStatus {
    /// The name of its machine.
    pub host: String,
    /// Its map's path, which tells it from another proxy on that machine.
    pub map: String,
    /// The version of its sidecar.
    pub release: String,
    /// Whether it has its lease.
    pub is_up: bool,
    /// Whether it runs the jobs and the replications.
    pub is_owner: bool,
}

impl ProxyStatus {
    fn of(
        ProxyIdentity { host, map, release, .. }: ProxyIdentity,
        is_up: bool,
        is_owner: bool,
    ) -> ProxyStatus {
        ProxyStatus { host, map, release, is_up, is_owner }
    }

    /// The name by which `proxy forget` is sure to take this one.
    pub fn place(&self) -> String {
        place(&self.host, &self.map)
    }
}

impl Maps {
    /// Every proxy, the owner first and those that are lost last.
    pub async fn roster(&self) -> Result<Vec<ProxyStatus>, StoreError> {
        let Some(etcd) = &self.etcd else {
            return Ok(vec![ProxyStatus::of(self.own.borrow().identity.clone(), true, true)]);
        };
        let (live, enrolled) = tokio::join!(etcd.proxies(), etcd.enrolled());
        let mut all = Vec::<ProxyStatus>::new();
        for proxy in live? {
            let status = ProxyStatus::of(proxy.identity, true, all.is_empty());
            // The lease of a sidecar that was restarted lasts a few seconds longer.
            match all.iter_mut().find(|earlier| earlier.place() == status.place()) {
                Some(earlier) => earlier.release = status.release,
                None => all.push(status),
            }
        }
        for lost in enrolled?.into_iter().map(|identity| ProxyStatus::of(identity, false, false)) {
            if all.iter().all(|live| live.place() != lost.place()) {
                all.push(lost);
            }
        }
        Ok(all)
    }

    /// Stops missing the lost proxies of a host, or the one in a place.
    pub async fn forget_proxy(&self, name: &str) -> Result<(), Refusal> {
        let mut lost = self.roster().await?;
        lost.retain(|proxy| !proxy.is_up && (proxy.host == name || proxy.place() == name));
        let Some(etcd) = self.etcd.as_ref().filter(|_| !lost.is_empty()) else {
            return Err(Refusal::not_found("No proxy of that name is lost. `sectional status` lists them."));
        };
        for proxy in lost {
            etcd.strike_off(&proxy.place()).await.map_err(StoreError::from)?;
        }
        Ok(())
    }

    /// The health of each member of etcd that this proxy knows.
    pub async fn etcd_members(&self) -> Vec<EtcdMember> {
        match &self.etcd {
            Some(etcd) => etcd.health().await,
            None => Vec::new(),
        }
    }
}
