//! Nodes with other settings than CouchDB's defaults: the set-up of the tests in the files below.

pub mod browsers;
pub mod doctor;
pub mod logins;
pub mod row_limits;
pub mod sizes;
pub mod users_db;

use sectional_tests::{Pair, Rig};

use crate::Bench;

/// A cluster of `nodes` nodes with these arguments of `map init`, and a standalone node. All have the
/// settings, each given as `section/key` and a value.
fn bench(nodes: usize, shape: &str, settings: &[(&str, &str)]) -> Bench {
    let mut rig = Rig::new(nodes + 1);
    for node in &mut rig.nodes {
        settings.iter().for_each(|(name, value)| node.set(name, value));
    }
    let proxy = rig.proxy(nodes, shape);
    Bench {
        pair: Pair { reference: rig.nodes[nodes].client.clone(), cluster: proxy.client.clone() },
        proxy,
        rig,
    }
}
