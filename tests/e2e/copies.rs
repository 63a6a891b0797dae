//! Three copies of each shard, which the scenarios in the files below share.

mod lost;
mod quorums;
mod sync;

use sectional_tests::{Behaviour, Link, Proxy, Rig, scenarios};
use serde_json::Value;

use self::quorums::*;
use self::sync::*;

/// Three nodes behind links. The first shard's first copy is on the first.
struct Setup {
    proxy: Proxy,
    links: Vec<Link>,
    rig: Rig,
}

impl Setup {
    fn new() -> Setup {
        let rig = Rig::new(3);
        let links: Vec<Link> = rig.nodes.iter().map(|node| Link::to(node.port)).collect();
        let mut proxy = rig.unstarted(&Rig::map(
            &links.iter().map(|link| link.url.clone()).collect::<Vec<_>>(),
            "--q 2 --n 3",
        ));
        proxy.args = vec!["--quorum-timeout".into(), "3000".into()];
        Setup { proxy: proxy.started(), links, rig }
    }

    fn cut(&self, nodes: &[usize]) {
        for at in nodes {
            self.links[*at].set(Behaviour::Cut);
            self.proxy.until_down(&self.rig.nodes[*at].name);
        }
    }

    fn mend(&self) {
        self.links.iter().for_each(|link| link.set(Behaviour::Open));
        self.proxy.until_healthy();
    }

    /// What each node has at a path below its copy of the first shard.
    fn on_nodes(&self, db: &str, path: &str) -> Vec<Value> {
        self.rig
            .nodes
            .iter()
            .map(|node| node.client.get(&format!("/{db}_00000000-7fffffff/{path}")).json())
            .collect()
    }
}

#[test]
fn quorums_and_sync() {
    scenarios!(
        Setup::new(),
        [
            the_table_of_replies,
            racing_updates_give_one_winner,
            a_lost_reply_is_no_conflict,
            a_lagging_copy_gets_the_whole_history,
            a_quorum_read_gives_the_winner_and_repairs,
            the_request_id_reaches_the_nodes,
            direct_writes_are_copied,
            a_refused_document_is_reported,
            validated_updates_reach_every_copy,
            design_documents_reach_a_shard_that_missed_them,
            verify_finds_and_mends_what_a_copy_lacks,
        ]
    );
}
