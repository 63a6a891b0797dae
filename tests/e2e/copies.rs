//! Three copies of each shard: the set-up of the tests in the files below.

pub mod aside;
pub mod batching;
pub mod doubt;
pub mod lifecycle;
pub mod lost;
pub mod quorums;
pub mod restored;
pub mod rules;
pub mod sync;
pub mod vouching;

use sectional_tests::{Behaviour, Link, Node, Proxy, Rig};
use serde_json::Value;

/// Three nodes behind links. The first shard's first copy is on the first.
struct Setup {
    proxy: Proxy,
    links: Vec<Link>,
    rig: Rig,
}

impl Setup {
    fn new() -> Setup {
        let rig = Rig::new(3);
        let (links, map) = rig.linked("--q 2 --n 3");
        let mut proxy = rig.unstarted(&map);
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
        let on = |node: &Node| {
            let firsts =
                Vec::from_iter(node.copies_of(db).into_iter().filter(|name| name.contains("_00000000-7f")));
            assert_eq!(firsts.len(), 1, "{} has {firsts:?}", node.name);
            node.client.get(&format!("/{}/{path}", firsts[0])).json()
        };
        self.rig.nodes.iter().map(on).collect()
    }
}
