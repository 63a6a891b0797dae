//! The container's files, in a root folder made from Debian's packages.

use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};
use sectional::dev::process::{Process, free_port};
use sectional_tests::{ADMIN, Client, Rig, repository, run, wait};
use serde_json::json;

use crate::install::{built, main_job, must};

sectional_tests::tests![the_container_makes_its_map_finds_it_again_and_stops_cleanly];

fn the_container_makes_its_map_finds_it_again_and_stops_cleanly() {
    if !Command::new("unshare").args(["--mount", "true"]).output().is_ok_and(|done| done.status.success()) {
        sectional_tests::suite::ignore("needs root, for a mount namespace");
    }
    let scratch = Rig::new(0);
    let (dir, [edge, sidecar]) =
        (scratch.dir.path(), [(); 2].map(|()| format!("127.0.0.1:{}", free_port().unwrap())));
    let engine = |order: &str| {
        let mut command = Command::new("unshare");
        command.args(["--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]);
        command.arg(repository().join("tests/clients/container-engine")).arg(order).arg(repository());
        command.current_dir(dir).env_clear().envs([("EDGE", &edge), ("SIDECAR", &sidecar)]);
        command
    };
    std::fs::create_dir(dir.join("packages")).unwrap();
    must(Command::new(repository().join("scripts/package")).arg(built(dir)).arg(dir.join("packages")));
    must(&mut engine("build"));
    assert!(!run(&mut engine("check")).0, "nothing runs yet");
    let (passed, output) = run(&mut engine("run"));
    assert!(!passed && output.contains("SECTIONAL_NODES"), "{output}");

    // As in the Compose file, a node has hashed the admin's password by itself.
    let mut rig = Rig::new(3);
    rig.nodes[2].set("admins/admin", ADMIN.1);
    wait("the password is hashed", || {
        rig.nodes[2].client.get("/_node/_local/_config/admins").text().contains("pbkdf2")
    });
    let start = || {
        let mut command = engine("run");
        command.env("SECTIONAL_NODES", rig.urls(3).join(", ")).env("SECTIONAL_Q", "2");
        command.env("SECTIONAL_COUCH_USER", ADMIN.0).env("SECTIONAL_COUCH_PASSWORD", ADMIN.1);
        let mut container = Process::start("the container", command, &dir.join("container.log")).unwrap();
        wait("the container is healthy", || {
            assert!(!container.has_ended(), "{}", container.epitaph());
            run(&mut engine("check")).0
        });
        container
    };
    let signal = |container: &Process, signal: Signal| {
        let first = std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", container.id())).unwrap();
        kill_process(Pid::from_raw(first.trim().parse().unwrap()).unwrap(), signal).unwrap();
    };
    let (mut container, client) = (start(), Client::new(&format!("http://{edge}")).login(ADMIN.0, ADMIN.1));
    main_job(&edge, "/first");
    client.create("/kept");
    client.put("/kept/doc", json!({})).is(201);
    assert_eq!(client.get("/kept").is(200)["cluster"], json!({ "q": 2, "n": 3, "w": 2, "r": 1 }));
    assert_eq!(client.get("/_sectional/summary").is(200)["problems"], json!([]));

    let mut feed =
        client.lines("/kept/_changes?feed=continuous&heartbeat=1000").filter(|line| !line.is_empty());
    assert!(feed.next().unwrap().contains("\"doc\""));
    signal(&container, Signal::TERM);
    assert!(feed.next().unwrap().contains("last_seq"));
    wait("the container has stopped", || container.has_ended());
    let log = || std::fs::read_to_string(dir.join("container.log")).unwrap();
    assert!(container.has_succeeded() && log().contains("the sidecar has stopped"), "{}", log());

    // Without its volume, a container must not begin a new cluster on the old one's nodes.
    for file in std::fs::read_dir(dir.join("root/etc/sectional")).unwrap() {
        std::fs::remove_file(file.unwrap().path()).unwrap();
    }
    let mut container = start();
    assert!(log().contains("from the nodes"), "{}", log());
    client.get("/kept/doc").is(200);
    signal(&container, Signal::KILL);
    wait("the container is gone", || container.has_ended());
}
