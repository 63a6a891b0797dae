//! The ways in: `sectional dev`, the README's commands, `cargo install`, and another nginx.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::Signal;
use sectional::dev::nginx::Edge;
use sectional::dev::process::{Process, free_port};
use sectional_tests::{Client, Proxy, Rig, needs_couchdb, repository, run, wait};
use serde_json::{Value, json};

sectional_tests::tests![
    a_git_install_and_the_newest_nginx_run_the_main_job,
    dev_runs_the_readme_keeps_its_data_and_stops_all_that_it_started,
    with_no_couchdb_the_readme_runs_on_pouchdb_server,
    map_commands_write_check_and_show_a_map,
    the_guide_brings_data_in_from_one_server,
    databases_from_lounge_are_served_and_can_be_split,
];

#[track_caller]
pub fn must(command: &mut Command) -> String {
    let (passed, output) = run(command);
    assert!(passed, "{command:?}: {output}");
    output
}

/// A build that takes only the CPU which the other tests leave.
fn in_idle_time(program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new("nice");
    command.arg("-n19").arg(program);
    // Build scripts watch what Cargo has set for this test, and would run again.
    let is_ours = |name: &String| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
    for name in std::env::vars().map(|(name, _)| name).filter(is_ours) {
        command.env_remove(name);
    }
    command
}

/// The shell blocks of a page's section.
pub fn commands(page: &str, heading: &str) -> String {
    let text = std::fs::read_to_string(repository().join(page)).unwrap();
    let section = text.split_once(heading).unwrap().1.split("\n## ").next().unwrap();
    section.split("```sh\n").skip(1).map(|block| block.split("```").next().unwrap()).collect()
}

/// The binary and the module side by side, as `make build` leaves them.
pub fn built(dir: &Path) -> PathBuf {
    let built = dir.join("built");
    std::fs::create_dir_all(&built).unwrap();
    std::fs::copy(Proxy::binary().get_program(), built.join("sectional")).unwrap();
    std::fs::copy(Proxy::edge().module, built.join("ngx_http_sectional_module.so")).unwrap();
    built
}

/// Starts `sectional dev`, and returns it with its address.
fn dev(mut command: Command, dir: &Path) -> (Process, String) {
    let (address, log) = (format!("127.0.0.1:{}", free_port().unwrap()), dir.join("dev.log"));
    std::fs::write(&log, "").unwrap();
    command.args(["--listen", &address, "--dir"]).arg(dir.join("data")).current_dir(dir);
    let mut process = Process::start("dev", command, &log).unwrap();
    wait("dev is ready", || {
        assert!(!process.has_ended(), "{}", process.epitaph());
        output_of(dir).contains("Ctrl-C")
    });
    (process, address)
}

fn output_of(dir: &Path) -> String {
    std::fs::read_to_string(dir.join("dev.log")).unwrap()
}

/// Runs commands of the README, which must end by listing a cat and then a dog.
fn shows_the_pets(script: &str, address: &str) {
    let lines: Vec<&str> = script.lines().filter(|line| !line.starts_with("make ")).collect();
    let script = lines.join("\n").replace("127.0.0.1:5984", address).replace("curl ", "curl -fsS ");
    let output = must(Command::new("bash").args(["-e", "-c", &script]));
    assert!(output.find("\"cat\"").is_some_and(|cat| output[cat..].contains("\"dog\"")), "{output}");
}

pub fn main_job(address: &str, db: &str) {
    let client =
        Client::new(&format!("http://{address}")).login(sectional_tests::ADMIN.0, sectional_tests::ADMIN.1);
    client.create(db);
    client.fill(db, "d", 20);
    client
        .put(
            &format!("{db}/_design/d"),
            json!({ "views": { "v": { "map": "function (doc) { emit(-doc.n); }" } } }),
        )
        .is(201);
    assert_eq!(client.get(&format!("{db}/d00007")).is(200)["n"], 7);
    assert_eq!(client.get(&format!("{db}/_design/d/_view/v")).is(200)["rows"][0]["id"], "d00019");
}

fn dev_runs_the_readme_keeps_its_data_and_stops_all_that_it_started() {
    needs_couchdb((3, 3), "for its nodes");
    let rig = Rig::new(0);
    let (dir, built) = (rig.dir.path(), built(rig.dir.path()));
    let command = || {
        let mut command = Command::new(built.join("sectional"));
        command.arg("dev").env_remove("SECTIONAL_MODULE");
        command
    };
    for (signal, script) in [
        (Signal::INT, commands("README.md", "## Try it")),
        (Signal::TERM, "curl admin:admin@127.0.0.1:5984/pets/_design/pets/_view/kinds".into()),
    ] {
        // The second run has to find CouchDB by itself, and needs no login either.
        let mut start = command();
        if signal == Signal::TERM {
            start.env("COUCHDB_SEARCH", std::env::var_os("SECTIONAL_COUCHDB").unwrap());
            for name in ["SECTIONAL_COUCHDB", "SECTIONAL_COUCH_USER", "SECTIONAL_COUCH_PASSWORD"] {
                start.env_remove(name);
            }
        }
        let (mut process, address) = dev(start, dir);
        shows_the_pets(&script, &address);
        let client = Client::new(&format!("http://{address}"));
        assert_eq!(client.get("/").is(200)["vendor"]["name"], "The Apache Software Foundation");
        assert!(output_of(dir).contains(&format!("Fauxton:         http://{address}/_utils/")));
        // One cookie holds on every node only if they share the secret and the admin's hash.
        let session = client.post("/_session", json!({ "name": "admin", "password": "admin" }));
        let client = client.with("cookie", session.header("set-cookie").split(';').next().unwrap());
        assert_eq!(client.get("/pets/_all_docs").is(200)["total_rows"], 3);
        let secret = std::fs::metadata(dir.join("data/secret")).unwrap();
        assert_eq!((secret.len(), secret.mode() & 0o777), (64, 0o600));
        let (passed, output) = run(command().args(["--listen", &address, "--dir"]).arg(dir.join("other")));
        assert!(!passed && output.contains("already in use"), "{output}");

        let map = sectional_core::Map::parse(&std::fs::read(dir.join("data/shards.json")).unwrap()).unwrap();
        assert_eq!((map.nodes.len(), map.default.shards.len(), map.default.n(), map.w.of(3)), (4, 8, 3, 2));
        process.signal(signal);
        wait("dev has ended", || process.has_ended());
        assert!(
            map.nodes
                .values()
                .map(|node| node.url.authority())
                .chain([address])
                .all(|address| std::net::TcpStream::connect(address).is_err())
        );
    }
    let mut without = crate::scripts::Machine::new(dir).script("with-nodes");
    without.arg(command().get_program()).args(["dev", "--listen", "0", "--dir"]).arg(dir.join("data"));
    let (passed, output) = run(&mut without);
    assert!(!passed && output.contains("has the data of CouchDB nodes"), "{output}");
}

fn with_no_couchdb_the_readme_runs_on_pouchdb_server() {
    let rig = Rig::new(0);
    let (dir, built) = (rig.dir.path(), built(rig.dir.path()));
    std::os::unix::fs::symlink(repository().join("build/nodes"), built.join("nodes")).unwrap();
    let mut command = crate::scripts::Machine::new(dir).script("with-nodes");
    command.arg(built.join("sectional")).arg("dev");
    command.env("SECTIONAL_COUCH_USER", "admin").env("SECTIONAL_COUCH_PASSWORD", "admin");
    let (process, address) = dev(command, dir);
    shows_the_pets(&commands("README.md", "## Try it"), &address);
    let output = output_of(dir);
    assert!(output.contains("Falling back on pouchdb-server") && output.contains("COUCHDB=DIR"), "{output}");
    drop(process);

    // CouchDB would start empty on this data, so a machine that has since got one goes on without it.
    let mut command = Command::new(built.join("sectional"));
    command.args(["dev", "--couchdb", "installed-later"]);
    let (_running, address) = dev(command, dir);
    shows_the_pets("curl admin:admin@127.0.0.1:5984/pets/_design/pets/_view/kinds", &address);
}

fn map_commands_write_check_and_show_a_map() {
    let rig = Rig::new(0);
    let sectional = |args: &str| run(Proxy::binary().args(args.split(' ')).current_dir(rig.dir.path()));
    let init = "map init m.json --q 4 --n 2 --node a=http://a:1 --node b=http://[::1]:2 --node c=https://c --zone a=x --zone b=x --zone c=y";
    let mut no_room = Command::new("sh");
    no_room.args(["-c", &format!("trap '' XFSZ; set -f; ulimit -f 0; exec \"$SECTIONAL_BIN\" {init}")]);
    assert!(run(no_room.current_dir(rig.dir.path())).1.contains("m.json: File too large"));
    assert!(!rig.dir.path().join("m.json").exists(), "a write that fails leaves no part of a map");
    assert!(sectional(init).0);
    let (passed, output) = sectional(init);
    assert!(!passed && output.contains("exists"), "a map is never overwritten: {output}");
    assert!(sectional("map check m.json").1.contains("3 nodes, q=4, n=2, r=1, w=majority"));
    assert!(sectional("map show --map m.json").1.contains("c0000000-ffffffff"));
    let home: Value = serde_json::from_str(&sectional("locate db 123456789 --map m.json --json").1).unwrap();
    assert!(
        home["hash"] == "cbf43926"
            && home["name"] == "db_c0000000-ffffffff"
            && home["copies"].to_string().contains("\"c\""),
        "{home}"
    );
    std::fs::write(
        rig.dir.path().join("bad.json"),
        "{\"shard_map\": [[0]],\n\"nodes\": [[\"a\", 1]], \"x\": 1}",
    )
    .unwrap();
    assert_eq!(
        sectional("map check bad.json"),
        (
            false,
            "sectional: bad.json: line 2, column 24: unknown key `x`, expected `shard_map` or `nodes`\n"
                .into()
        )
    );
    assert!(
        sectional("completions zsh").1.contains("rebalance") && sectional("--help").1.contains("Examples:")
    );
}

fn the_guide_brings_data_in_from_one_server() {
    let rig = Rig::new(2);
    let (old, proxy) = (&rig.nodes[1].client, rig.proxy(1, "--q 4"));
    old.create("/orders");
    old.fill("/orders", "d", 50);
    old.put("/orders/_security", json!({ "members": { "names": ["ann"] } })).is(200);
    old.put(
        "/_users/org.couchdb.user:ann",
        json!({ "name": "ann", "password": "pw", "type": "user", "roles": [] }),
    )
    .is(201);
    let path = format!(
        "{}:{}",
        Path::new(Proxy::binary().get_program()).parent().unwrap().display(),
        std::env::var("PATH").unwrap()
    );
    let script = commands("docs/migration.md", "## From one CouchDB")
        .lines()
        .filter(|line| !line.starts_with("export "))
        .collect::<Vec<_>>()
        .join("\n");
    must(
        Command::new("bash")
            .args(["-e", "-c", &script])
            .env("PATH", path)
            .env("OLD", old.admin_url())
            .env("SECTIONAL_URL", proxy.client.admin_url()),
    );
    assert_eq!(proxy.client.login("ann", "pw").get("/orders").is(200)["doc_count"], 50);
    proxy.client.anonymous().get("/orders").is(401);
}

fn databases_from_lounge_are_served_and_can_be_split() {
    let rig = Rig::new(1);
    let old = &rig.nodes[0].client;
    for (range, id) in [("00000000-7fffffff", "c"), ("80000000-ffffffff", "a")] {
        old.create(&format!("/lounge_{range}"));
        old.put(&format!("/lounge_{range}/{id}"), json!({})).is(201);
    }
    let lounge = rig
        .unstarted(
            &json!({ "shard_map": [[0], [0]], "nodes": [["127.0.0.1", rig.nodes[0].port]] }).to_string(),
        )
        .started();
    lounge.ok(&["split", "lounge", "00000000-7fffffff", "--yes"]);
    assert_eq!(lounge.client.get("/lounge/_all_docs").is(200)["rows"].as_array().unwrap().len(), 2);
}

fn in_front_of_the_node(rig: &Rig, binary: &Path) -> Command {
    let mut command = Command::new(binary);
    command
        .args(["dev", "--q", "2", "--node", &rig.nodes[0].client.admin_url()])
        .env_remove("SECTIONAL_COUCHDB");
    command
}

fn a_git_install_and_the_newest_nginx_run_the_main_job() {
    let rig = Rig::new(1);
    let (dir, scripts) = (rig.dir.path(), repository().join("scripts"));
    let target = Path::new(env!("CARGO_TARGET_TMPDIR"));
    // Cargo takes what it built from another commit of one Git URL for up to date.
    for entry in std::fs::read_dir(target.join("install/debug/.fingerprint")).into_iter().flatten().flatten()
    {
        if entry.file_name().to_string_lossy().starts_with("sectional") {
            std::fs::remove_dir_all(entry.path()).unwrap();
        }
    }
    // Dependencies that are built already are not built again.
    std::fs::create_dir_all(target.join("install/debug")).unwrap();
    let built = ["deps", "build", ".fingerprint"].map(|part| target.join("../debug").join(part));
    must(Command::new("cp").arg("-au").args(built).arg(target.join("install/debug")));
    let mut install = in_idle_time("cargo");
    install.args([
        "install",
        "--debug",
        "--locked",
        "--quiet",
        "sectional",
        "--git",
        &format!("file://{}", repository().canonicalize().unwrap().display()),
    ]);
    // Outside the checkout Cargo does not read its `.cargo/config.toml`, and would rebuild them for other flags.
    install.env("RUSTFLAGS", "--cfg tokio_unstable");
    for rebuilt in ["sectional-cluster", "tokio"] {
        install.args(["--config", &format!("profile.dev.package.{rebuilt}.opt-level=0")]);
    }
    must(
        install
            .arg("--root")
            .arg(dir.join("cargo"))
            .arg("--target-dir")
            .arg(target.join("install"))
            .current_dir(dir),
    );
    let unused = "autoindex browser charset geo grpc memcached mirror referer ssi userid";
    must(
        in_idle_time(scripts.join("newest-nginx"))
            .arg(target.join("nginx"))
            .args(unused.split(' ').map(|module| format!("--without-http_{module}_module")))
            .env("CARGO_TARGET_DIR", target.join("install"))
            .env_remove("NGINX_SOURCE_DIR"),
    );
    let objs = target.join("nginx/source/objs");
    let (elsewhere, mut installed) =
        (dir.join("elsewhere"), in_front_of_the_node(&rig, &dir.join("cargo/bin/sectional")));
    std::fs::create_dir(&elsewhere).unwrap();
    installed
        .env("SECTIONAL_NGINX", objs.join("nginx"))
        .env("SECTIONAL_MODULE", objs.join("ngx_http_sectional_module.so"));
    let (_running, address) = dev(installed, &elsewhere);
    main_job(&address, "/installed");

    let mismatched = Edge { nginx: objs.join("nginx"), ..Proxy::edge() };
    mismatched
        .configure(&Proxy::conf("minimal.conf"), dir, &elsewhere.join("data/shards.json"), &address, &address)
        .unwrap();
    assert!(
        run(mismatched.command(dir).arg("-t")).1.contains("instead of"),
        "a module only loads in the nginx that it was built for"
    );
}
