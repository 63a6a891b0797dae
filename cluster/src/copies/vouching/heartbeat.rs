//! Telling the workers, a few times a second, that the table still has every write.

use std::sync::Arc;
use std::time::Duration;

use sectional_core::generations::{Slot, VOUCH_MS};
use tokio::time::{Instant, sleep_until};

use super::flag::{self, Lookout};
use super::listings;
use crate::nodes::couch::{Contact, Health};
use crate::nodes::generations::Generations;
use crate::nodes::topology::Topology;
use crate::process::workers::Workers;
use crate::record::catalogue::Catalogue;

const EVERY: Duration = Duration::from_millis(250);
/// How often the loop looks again while it cannot vouch, so that heartbeats begin soon after it can.
const WHILE_UNSURE: Duration = Duration::from_millis(20);
/// The most seconds that a cached reply is served unchecked. This bounds how long a change that was made on a
/// node behind Sectional's back stays unseen.
const MAX_AGE: u64 = 60;

/// The contact and the settings' digest of each node that is up. They change when the node is restarted or
/// reconfigured.
fn fingerprint(topology: &Topology) -> Vec<Option<(Contact, Option<u32>)>> {
    let of = |health: &Health| {
        (!health.is_down()).then(|| (health.contact(), health.settings().map(|settings| settings.digest)))
    };
    topology.servers.values().flat_map(|server| &server.health).map(of).collect()
}

/// The most seconds to serve a reply unchecked: `MAX_AGE`, or a third of the shortest cookie timeout.
///
/// A node renews a cookie once a tenth of its time is over, and no reply with a renewed cookie is stored. So
/// a stored reply's cookie had nine tenths left. That outlasts a third in the sidecar's cache and another in
/// nginx's, whatever the machines' clocks say.
fn max_age(topology: &Topology) -> u64 {
    let settings = topology.servers.values().filter_map(|server| server.health.as_ref()?.settings());
    settings.map(|settings| settings.cookie_timeout.as_secs() / 3).fold(MAX_AGE, u64::min)
}

/// Starts the heartbeat.
pub(crate) fn start(generations: &Arc<Generations>, catalogue: &Arc<Catalogue>, workers: &Workers) {
    let (generations, catalogue) = (generations.clone(), catalogue.clone());
    let progress =
        catalogue.maps.is_shared().then(|| listings::start(&generations, &catalogue.maps, workers));
    progress.iter().for_each(|progress| flag::start(&catalogue, progress, workers));
    workers.start("cache", |worker| async move {
        let (mut lookout, mut nodes) = (Lookout::default(), Vec::new());
        loop {
            let (began, now) = (Instant::now(), generations.now());
            let is_sure = catalogue.is_known() && catalogue.maps.has_lease();
            if !is_sure {
                sleep_until(began + WHILE_UNSURE).await;
                continue;
            }
            let is_clear = if progress.is_some() { lookout.is_clear(&catalogue).await } else { Ok(true) };
            let looked = progress.as_ref().map_or(now, |progress| progress.lock().looked.min(now));
            let topology = catalogue.nodes.topology();
            if std::mem::replace(&mut nodes, fingerprint(&topology)) != nodes {
                generations.raise(&[Slot::CLUSTER]);
            }
            // A node that is itself a proxy can have other clients, whose writes nobody tells of.
            match topology.servers.values().flat_map(|server| &server.health).any(Health::is_proxy) {
                true => generations.note_hidden_writers(),
                false if is_clear == Ok(true) => generations.vouch(looked + VOUCH_MS, max_age(&topology)),
                false => {}
            }
            worker.stepped(is_clear);
            drop(topology);
            sleep_until(began + EVERY).await;
        }
    });
}
