//! One sidecar following another. The test plays systemd's part.

use std::io::{IoSliceMut, Write};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::time::Duration;

use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use rustix::process::Signal;
use sectional::dev::process::{Process, free_port};
use sectional_core::host_state::AWAIT_SIDECAR;
use sectional_tests::history::{self, Load};
use sectional_tests::{Behaviour, Proxy, Rig, run, wait};
use serde_json::json;

sectional_tests::tests![
    a_restart_fails_no_request,
    a_unix_socket_is_passed_on_and_a_feed_that_is_behind_ends_where_it_is,
    a_socket_units_socket_is_served_whatever_the_address_is,
    a_socket_that_is_kept_is_let_go_by_a_sidecar_that_cannot_use_it
];

struct Systemd(UnixDatagram);

impl Systemd {
    fn of(proxy: &mut Proxy) -> Systemd {
        let path = proxy.dir.join("notify");
        let socket = UnixDatagram::bind(&path).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(300))).unwrap();
        proxy.env.push(("NOTIFY_SOCKET", path.display().to_string()));
        Systemd(socket)
    }

    /// Takes the next message, which must be this one, and returns the socket that has come with it.
    #[track_caller]
    fn hears(&self, expected: &str) -> Option<OwnedFd> {
        let (mut text, mut space) = ([0; 256], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
        let mut passed = RecvAncillaryBuffer::new(&mut space);
        let message =
            recvmsg(&self.0, &mut [IoSliceMut::new(&mut text)], &mut passed, RecvFlags::CMSG_CLOEXEC)
                .unwrap();
        assert_eq!(String::from_utf8_lossy(&text[..message.bytes]).trim(), expected);
        passed.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut sockets) => sockets.next(),
            _ => None,
        })
    }

    fn stop(&self, proxy: &mut Proxy) -> (Process, OwnedFd) {
        let mut sidecar = proxy.sidecar.take().unwrap();
        sidecar.signal(Signal::TERM);
        (sidecar, self.hears("FDSTORE=1\nFDNAME=sectional-kept").unwrap())
    }

    fn start(&self, proxy: &mut Proxy, socket: OwnedFd) {
        Systemd::start_with(proxy, socket, "sectional-kept");
        self.hears("FDSTOREREMOVE=1\nFDNAME=sectional-kept");
    }

    fn start_with(proxy: &mut Proxy, socket: OwnedFd, name: &str) {
        let (serve, mut shell) = (proxy.serve_command(), Command::new("sh"));
        shell
            .args(["-c", "LISTEN_PID=$$ exec \"$@\" 3<&0 </dev/null", "sh"])
            .arg(serve.get_program())
            .args(serve.get_args());
        shell.envs(serve.get_envs().filter_map(|(name, value)| Some((name, value?))));
        shell.env("LISTEN_FDS", "1").env("LISTEN_FDNAMES", name);
        proxy.sidecar = Some(
            Process::reading("the sidecar", shell, socket.into(), &proxy.dir.join("sidecar.log")).unwrap(),
        );
    }
}

fn a_restart_fails_no_request() {
    let rig = Rig::new(2);
    let (links, map) = rig.linked("--q 2 --n 2");
    let mut proxy = rig.unstarted(&map);
    let systemd = Systemd::of(&mut proxy);
    let mut proxy = proxy.started();
    systemd.hears("READY=1");
    let client = proxy.client.clone();
    history::prepare(&client, "/load", "");
    client.create("/db");
    client.put("/db/doc", json!({})).is(201);
    let mut feed =
        client.lines("/db/_changes?feed=continuous&heartbeat=1000").filter(|line| !line.is_empty());
    feed.next().unwrap();
    let load = Load::start(std::slice::from_ref(&client), "/load", 1);
    load.let_run(10);

    // The next sidecar is so late that nginx has stopped holding requests back.
    let (mut former, socket) = systemd.stop(&mut proxy);
    assert!(feed.next().unwrap().contains("last_seq"));
    wait("the sidecar has stopped", || former.has_ended());
    std::thread::sleep(AWAIT_SIDECAR + Duration::from_secs(1));
    systemd.start(&mut proxy, socket);
    systemd.hears("READY=1");
    load.let_run(10);

    // This one is early, while the former still has a request in flight.
    links.iter().for_each(|link| link.set(Behaviour::Hold("/_design/slow".into())));
    std::thread::scope(|scope| {
        let slow = scope.spawn(|| client.put("/db/_design/slow", json!({})));
        wait("the request is in flight", || links.iter().any(|link| link.held() > 0));
        let (_former, socket) = systemd.stop(&mut proxy);
        systemd.start(&mut proxy, socket);
        std::thread::sleep(Duration::from_millis(500));
        links.iter().for_each(|link| link.set(Behaviour::Open));
        slow.join().unwrap().is(201);
        systemd.hears("READY=1");
    });
    load.let_run(10);
    let history = load.finish(|| proxy.until_healthy());
    assert_eq!(history.errors, Vec::<String>::new());
    history.assert_kept(&client, "/load");
    let log = proxy.log("sidecar.log");
    let events = log
        .lines()
        .filter_map(|line| ["is ready", "has stopped"].into_iter().find(|event| line.contains(event)));
    assert_eq!(Vec::from_iter(events), ["is ready", "has stopped", "is ready", "has stopped", "is ready"]);
}

fn a_unix_socket_is_passed_on_and_a_feed_that_is_behind_ends_where_it_is() {
    let rig = Rig::new(1);
    let (links, map) = rig.linked("--q 1");
    let mut proxy = rig.unstarted(&map);
    let path = proxy.dir.join("sidecar.sock");
    proxy.sidecar_address = format!("unix:{}", path.display());
    let systemd = Systemd::of(&mut proxy);
    let mut proxy = proxy.started();
    systemd.hears("READY=1");
    let client = proxy.client.clone();
    client.create("/db");
    client.fill("/db", "d", 50);
    let mut idle = client.lines("/db/_changes?feed=continuous&since=now&heartbeat=1000");
    links[0].set(Behaviour::Hold("att_encoding_info".into()));
    let (rows, (mut former, socket)) = std::thread::scope(|scope| {
        let behind = "/db/_changes?feed=continuous&include_docs=true&att_encoding_info=true";
        let behind = scope.spawn(|| Vec::from_iter(client.lines(behind).filter(|line| !line.is_empty())));
        wait("the feed has begun", || links[0].held() > 0);
        let stopping = systemd.stop(&mut proxy);
        assert!(idle.any(|line| line.contains("last_seq")));
        links[0].set(Behaviour::Open);
        (behind.join().unwrap(), stopping)
    });
    wait("the sidecar has stopped", || former.has_ended());

    let mut waiting = std::os::unix::net::UnixStream::connect(path).unwrap();
    waiting.write_all(b"GET / HTTP/1.0\r\n\r\n").unwrap();
    systemd.start(&mut proxy, socket);
    systemd.hears("READY=1");
    assert!(std::io::read_to_string(waiting).unwrap().contains(" 200 OK"));
    let (end, rows) = rows.split_last().unwrap();
    let end: serde_json::Value = serde_json::from_str(end).unwrap();
    let rest = client.changes("/db", end["last_seq"].as_str().unwrap()).0.len();
    assert!(rest > 0 && rows.len() + rest == 50, "{} and {rest}", rows.len());
}

fn a_socket_units_socket_is_served_whatever_the_address_is() {
    let rig = Rig::new(1);
    let mut proxy = rig.unstarted(&Rig::map(&rig.urls(1), "--q 1"));
    let socket = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (systemd, client) =
        (Systemd::of(&mut proxy), proxy.client.at(&format!("http://{}", socket.local_addr().unwrap())));
    for _ in 0..2 {
        Systemd::start_with(&mut proxy, socket.try_clone().unwrap().into(), "sectional.socket");
        // The second time, this also shows that the first sidecar has not asked for the socket to be stored.
        systemd.hears("READY=1");
        client.get("/").is(200);
        proxy.stop_sidecar();
    }
}

fn a_socket_that_is_kept_is_let_go_by_a_sidecar_that_cannot_use_it() {
    let rig = Rig::new(1);
    let mut proxy = rig.unstarted(&Rig::map(&rig.urls(1), "--q 1"));
    let systemd = Systemd::of(&mut proxy);
    proxy.start_sidecar();
    systemd.hears("READY=1");
    let first_address =
        std::mem::replace(&mut proxy.sidecar_address, format!("127.0.0.1:{}", free_port().unwrap()));
    let (passed, output) = run(&mut proxy.serve_command());
    assert!(!passed && output.contains("another sidecar serves"), "{output}");

    let (_former, socket) = systemd.stop(&mut proxy);
    systemd.start(&mut proxy, socket);
    systemd.hears("READY=1");
    proxy.client.at(&format!("http://{}", proxy.sidecar_address)).get("/").is(200);
    assert!(std::net::TcpStream::connect(first_address).is_err(), "the address has changed");

    let (_former, socket) = systemd.stop(&mut proxy);
    proxy.env.push(("SECTIONAL_LOG", "mistyped".into()));
    systemd.start(&mut proxy, socket);
    wait("connections are refused", || std::net::TcpStream::connect(&proxy.sidecar_address).is_err());
}
