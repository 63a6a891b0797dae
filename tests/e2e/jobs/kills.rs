//! A move is stopped while it holds writes, and there the sidecar, the source or the target is killed. The
//! simulation's scenarios do the same in every stage.

use sectional_core::Phase;
use sectional_tests::history::{self, Load};
use sectional_tests::{Behaviour, until, wait};
use serde_json::json;

use super::{ALL, Setup, assert_tidy, shards};

sectional_tests::tests![a_job_survives_a_kill_while_it_holds_writes];

#[derive(Debug, Clone, Copy, PartialEq)]
enum Party {
    Sidecar,
    Source,
    Target,
}

fn a_job_survives_a_kill_while_it_holds_writes() {
    let Setup { proxy, links, rig } = &mut Setup::with("--q 1 --n 2");
    let client = proxy.client.clone();
    history::prepare(&client, "/db", "");
    let load = Load::start(std::slice::from_ref(&client), "/db", 1);
    load.let_run(30);
    for victim in [Party::Sidecar, Party::Source, Party::Target] {
        proxy.until_healthy();
        let copies = shards(proxy, "db").remove(0).copies;
        let from = rig.nodes.iter().position(|node| node.name == *copies[0]).unwrap();
        let to = rig.nodes.iter().position(|node| !copies.iter().any(|copy| **copy == node.name)).unwrap();
        let index_of = |party| if party == Party::Source { from } else { to };

        // A switch holds writes until those in flight have ended, and this one does not end.
        links[from].set(Behaviour::Hold("/file?rev=".into()));
        let (uploader, path) = (client.clone(), format!("/db/{victim:?}"));
        let path = format!("{path}/file?rev={}", client.put(&path, json!({ "n": 1 })).rev());
        let in_flight = std::thread::spawn(move || uploader.put(&path, json!("stuck")));
        wait("the write is held up", || links[from].held() > 0);

        let order = json!({ "type": "move", "db": "db", "range": ALL, "from": rig.nodes[from].name, "to": rig.nodes[to].name });
        let submission = json!({ "order": order, "limits": { "max_hold_ms": 10_000 } });
        let id = client.post("/_sectional/jobs", submission).is(202)["id"].as_str().unwrap().to_string();
        let job = || client.get(&format!("/_sectional/jobs/{id}")).json();
        let is_over = || matches!(job()["state"].as_str(), Some("done" | "failed"));
        wait("the job holds writes", || {
            assert!(!is_over(), "the job has switched unseen: {}", job());
            shards(proxy, "db")[0].phase == Phase::Held
        });

        match victim {
            Party::Sidecar => proxy.kill_sidecar(),
            node => rig.nodes[index_of(node)].kill(),
        }
        links[from].set(Behaviour::Open);
        match victim {
            Party::Sidecar => proxy.start_sidecar(),
            node => rig.nodes[index_of(node)].start(),
        }
        let ended = until("the job is over", || is_over().then(job));
        assert_eq!(ended["state"], "done", "{victim:?} was killed: {ended}");
        in_flight.join().unwrap();
        let has_copy =
            |at: usize| shards(proxy, "db")[0].copies.iter().any(|copy| **copy == rig.nodes[at].name);
        assert!(has_copy(to) && !has_copy(from), "the copy has not moved");
        assert_tidy(rig, proxy, "db");
    }
    load.finish(|| proxy.until_healthy()).assert_kept(&client, "/db");
}
