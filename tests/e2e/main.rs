//! End-to-end tests, one file for each subject. `make test` runs them.

mod access;
mod api;
mod apps;
mod cache;
mod changes;
mod clients;
mod configs;
mod containers;
mod copies;
mod faults;
mod install;
mod jobs;
mod limits;
mod live_map;
mod many;
mod memory;
mod model;
mod module;
mod operating;
mod packages;
mod recovery;
mod replicator;
mod scripts;
mod settings;
mod sharing;
mod status_page;
mod structure;
mod upgrade;
mod views;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use sectional_tests::{Pair, Proxy, Rig};

fn main() -> std::process::ExitCode {
    // The long ones come first, so that none runs alone at the end. Those under load cost more the
    // longer they take, so they run beside tests that mostly wait.
    let subjects = [
        install::tests(),
        containers::tests(),
        jobs::kills::tests(),
        jobs::tests(),
        faults::tests(),
        faults::stalls::tests(),
        copies::restored::tests(),
        recovery::tests(),
        live_map::tests(),
        operating::maintenance::tests(),
        copies::lost::tests(),
        operating::watching::tests(),
        many::tests(),
        upgrade::tests(),
        packages::tests(),
        operating::transfer::tests(),
        operating::moving::tests(),
        operating::day_two::tests(),
        operating::restarts::tests(),
        operating::generations::tests(),
        operating::designs::tests(),
        operating::lives::tests(),
        operating::reshaping::tests(),
        jobs::mishaps::tests(),
        copies::lifecycle::tests(),
        model::tests(),
        copies::quorums::tests(),
        copies::aside::tests(),
        copies::doubt::tests(),
        faults::nonsense::tests(),
        copies::batching::tests(),
        copies::sync::tests(),
        copies::rules::tests(),
        copies::vouching::tests(),
        settings::logins::tests(),
        settings::row_limits::tests(),
        settings::sizes::tests(),
        settings::users_db::tests(),
        settings::doctor::tests(),
        settings::browsers::tests(),
        apps::config::tests(),
        apps::functions::tests(),
        apps::known::tests(),
        apps::names::tests(),
        apps::users::tests(),
        status_page::tests(),
        limits::tests(),
        memory::tests(),
        views::tests(),
        views::collation::tests(),
        views::edits::tests(),
        views::parameters::tests(),
        access::tests(),
        replicator::tests(),
        replicator::figures::tests(),
        replicator::lives::tests(),
        replicator::others::tests(),
        replicator::passwords::tests(),
        replicator::rights::tests(),
        clients::tests(),
        changes::tests(),
        api::bulk::tests(),
        api::databases::tests(),
        api::details::tests(),
        api::documents::tests(),
        api::exact::tests(),
        api::mango::tests(),
        configs::tests(),
        configs::balancer::tests(),
        sharing::tests(),
        sharing::feeds::tests(),
        cache::tests(),
        cache::revalidating::tests(),
        cache::bounds::tests(),
        cache::proxies::tests(),
        module::tests(),
        module::beside::tests(),
        module::uris::tests(),
        module::workers::tests(),
        scripts::tests(),
        structure::tests(),
    ];
    sectional_tests::suite::main(subjects.into_iter().flatten())
}

/// The admin's `Authorization`, for requests that are written by hand.
const ADMIN_LOGIN: &str = "Basic YWRtaW46dGVzdC1wYXNzd29yZA==";

/// Signed with the key that the nodes are given, for "member" until the year 3000.
const MEMBERS_TOKEN: &str = "Bearer eyJhbGciOiJIUzI1NiIsInR5cCI6IkpXVCJ9.eyJzdWIiOiJtZW1iZXIiLCJleHAiOjMyNTAzNjgwMDAwfQ.mrl3yjV10S-uoupg3btt168TPKOJL86EvRbQ_DB1ASA";

/// A cluster at q=4 and n=3, and a standalone node to compare it with.
pub struct Bench {
    pair: Pair,
    proxy: Proxy,
    rig: Rig,
}

impl Bench {
    fn new() -> Bench {
        let rig = Rig::new(4);
        let proxy = rig.proxy(3, "--q 4 --n 3");
        Bench {
            pair: Pair { reference: rig.nodes[3].client.clone(), cluster: proxy.client.clone() },
            proxy,
            rig,
        }
    }
}

/// An id that is at home in the first shard of a database.
fn id_in_first_shard(proxy: &Proxy, db: &str, prefix: &str) -> String {
    let layout = proxy.layout(db);
    (0..).map(|n| format!("{prefix}{n}")).find(|id| layout.home(id) == &layout.shards[0]).unwrap()
}

/// Makes `{name}.crt` and `{name}.key`: a self-signed certificate for this host.
fn certificate(dir: &std::path::Path, name: &str) {
    let args = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name} -keyout {name}.key -out {name}.crt \
         -addext subjectAltName=DNS:localhost,IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE"
    );
    let (passed, output) =
        sectional_tests::run(std::process::Command::new("openssl").args(args.split(' ')).current_dir(dir));
    assert!(passed, "{output}");
}

fn deflate(plain: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::DeflateEncoder::new(Vec::new(), Default::default());
    std::io::Write::write_all(&mut encoder, plain).unwrap();
    encoder.finish().unwrap()
}

/// A short, well-formed `seq` with one position of this many bytes, for the first `width` hashes.
fn token_with_position_of(length: u64, width: u64) -> String {
    let leb128 = |number: u64| {
        let last = number.ilog2() / 7;
        (0..=last).map(move |at| (number >> (7 * at)) as u8 & 0x7f | u8::from(at < last) << 7)
    };
    let head = [0].into_iter().chain(leb128(width)).chain([0, 0, 0, 0, 1]).chain(leb128(length));
    let segment: Vec<u8> = head.chain(std::iter::repeat_n(b'x', length as usize)).collect();
    let mut token = [vec![1, 1], deflate(&segment)].concat();
    token.extend(crc32fast::hash(&token).to_le_bytes());
    format!("0-{}", BASE64_URL_SAFE_NO_PAD.encode(token))
}

/// A node's whole reply with this body.
fn reply_of(body: &str) -> Vec<u8> {
    reply_with("200 OK", body)
}

fn reply_with(status: &str, body: &str) -> Vec<u8> {
    format!("HTTP/1.1 {status}\r\nContent-Type: application/json\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}", body.len()).into()
}
