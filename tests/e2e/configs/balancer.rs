//! `balancer.conf` in front of two proxies.

use std::collections::BTreeSet;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};
use sectional::dev::process::free_port;
use sectional_tests::{Behaviour, Etcd, Link, Proxy, Rig, run, wait};
use serde_json::json;

use crate::module::workers::workers;

sectional_tests::tests![
    no_client_stays_with_a_proxy_that_cannot_serve,
    a_drained_proxy_sends_its_clients_away,
    a_write_moves_on_only_if_it_was_never_sent,
];

struct Setup {
    front: Proxy,
    proxies: [Proxy; 2],
    _etcd: Etcd,
    _rig: Rig,
}

fn balancer(rig: &Rig, addresses: [&str; 2]) -> Proxy {
    let mut front = rig.unstarted("");
    let conf = Proxy::conf("balancer.conf")
        .replace("10.0.1.1:5984", addresses[0])
        .replace("10.0.1.2:5984", addresses[1]);
    front.start_nginx(&conf.replace("types {}", "types {} add_header X-Proxy $upstream_addr always;"));
    front
}

impl Setup {
    fn new() -> Setup {
        let rig = Rig::new(1);
        let mut etcd = Etcd::new(rig.dir.path(), "http");
        etcd.start();
        let proxies = rig.proxies_on(&etcd, &Rig::map(&rig.urls(1), "--q 2"));
        let front = balancer(&rig, [&proxies[0].address, &proxies[1].address]);
        front.client.create("/db");
        let setup = Setup { front, proxies, _etcd: etcd, _rig: rig };
        setup.until_both_serve();
        setup
    }

    /// The proxies that take a write from each of 24 addresses of one /24. Every write must succeed.
    fn writers(&self) -> BTreeSet<String> {
        let write = |host| {
            let (_, output) = run(Command::new("curl")
                .args(["-sS", "-m", "120", "-w", "%{http_code} %header{x-proxy}", "-d", "{}"])
                .args(["-H", "Content-Type: application/json", "--interface", &format!("127.0.0.{host}")])
                .arg(self.front.client.admin_url() + "/db"));
            assert!(output.contains("\n201 "), "{output}");
            output.rsplit(' ').next().unwrap().to_string()
        };
        (2..26).map(write).collect()
    }

    fn until_both_serve(&self) {
        wait("both proxies have clients", || self.writers().len() == 2);
    }

    /// The proxy that the test's own client is sent to.
    fn usual(&self) -> usize {
        let address = self.front.client.get("/db").header("x-proxy").to_string();
        self.proxies.iter().position(|proxy| proxy.address == address).unwrap()
    }

    #[track_caller]
    fn assert_avoids(&self, at: usize) {
        assert_eq!(self.writers(), [self.proxies[1 - at].address.clone()].into());
    }
}

fn no_client_stays_with_a_proxy_that_cannot_serve() {
    let setup = &mut Setup::new();
    let client = &setup.front.client.clone();
    assert_eq!(client.put("/db/a%2Fb", json!({})).header("location"), format!("{}/db/a%2Fb", client.base));
    assert_eq!(client.get(&format!("/db/{}", "x".repeat(7000))).is(404)["reason"], "missing");

    // The master has not reaped its workers, so their ids are still theirs.
    let frozen = workers(&setup.proxies[0]);
    let signal =
        |signal| frozen.iter().for_each(|id| kill_process(Pid::from_raw(*id).unwrap(), signal).unwrap());
    signal(Signal::STOP);
    let served = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| setup.assert_avoids(0)));
    signal(Signal::CONT);
    served.unwrap();
    setup.until_both_serve();

    setup.proxies[0].nginx = None;
    setup.assert_avoids(0);
    setup.proxies[0].start_nginx(&Proxy::conf("minimal.conf"));
    setup.until_both_serve();

    setup.proxies[1].kill_sidecar();
    setup.assert_avoids(1);
    setup.proxies[0].kill_sidecar();
    assert_eq!(client.put("/db/new", json!({})).is(503)["reason"], "No proxy can take the request.");
}

fn a_drained_proxy_sends_its_clients_away() {
    let setup = &mut Setup::new();
    let at = setup.usual();
    let feed = setup.front.client.lines("/db/_changes?feed=continuous&since=now&heartbeat=50");
    let (own, stranger) = (setup.proxies[at].client.clone(), setup.proxies[at].client.anonymous());
    assert_eq!(stranger.get("/_sectional/health").is(200), json!({ "status": "ok" }));
    stranger.post("/_sectional/proxy/drain", json!({})).is(401);
    setup.proxies[at].ok(&["proxy", "drain"]);
    setup.assert_avoids(at);
    assert!(feed.last().unwrap().contains("last_seq"));

    setup.proxies[at].stop_sidecar();
    setup.proxies[at].start_sidecar();
    wait("it is still drained", || {
        stranger.get("/_sectional/health").json() == json!({ "status": "drained" })
    });
    assert_eq!(own.get("/_up").is(404)["status"], "maintenance_mode");
    own.get("/db/_all_docs").is(200);
    setup.proxies[at].fails(&["doctor"], "is drained");
    setup.proxies[at].ok(&["proxy", "resume"]);
    setup.until_both_serve();
}

fn a_write_moves_on_only_if_it_was_never_sent() {
    let rig = Rig::new(1);
    let proxy = rig.proxy(1, "--q 1");
    proxy.client.create("/db");
    let link = Link::to(proxy.address.rsplit(':').next().unwrap().parse().unwrap());
    let front = balancer(&rig, [&link.url["http://".len()..]; 2]);
    front.client.put("/db/first", json!({})).is(201);
    link.set(Behaviour::BreakAfter("/db/doc".into(), 0));
    assert_eq!(front.client.put("/db/doc", json!({})).is(502)["error"], "bad_gateway");
    assert_eq!(link.requests("PUT /db/doc").len(), 1);
    assert_eq!(front.client.get("/db/doc").is(502)["error"], "bad_gateway");
    assert_eq!(link.requests("GET /db/doc").len(), 2);

    // A proxy that passes its check, and then refuses the connection. It is the first that is tried, once.
    let mut front = rig.unstarted("");
    let conf = Proxy::conf("balancer.conf")
        .replace("10.0.1.1:5984", &proxy.address)
        .replace("10.0.1.2:5984", &proxy.address);
    let closed = format!("http://127.0.0.1:{}", free_port().unwrap());
    front.start_nginx(&conf.replacen("http://$proxy", &closed, 1));
    front.client.put("/db/moved", json!({ "whole": true })).is(201);
    assert_eq!(proxy.client.get("/db/moved").is(200)["whole"], true);
}
