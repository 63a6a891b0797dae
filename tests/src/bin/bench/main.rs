//! `make bench`: ratios measured within one run, printed as the tables of `docs/performance.md`.

mod administration;
mod against_couchdb;
mod bodies;
mod crowd;
mod feeds;
mod many;
mod measure;
mod merge;
mod million;
mod module;
mod operations;
mod proxies;
mod stand_in;

fn main() {
    sectional::allow_many_files();
    let all: [(&str, fn()); 22] = [
        ("couchdb", against_couchdb::run),
        ("crowd", crowd::run),
        ("feeds", feeds::run),
        ("proxies", proxies::run),
        ("module", module::instructions),
        ("worker-memory", module::memory),
        ("merge", merge::run),
        ("growth", operations::growth),
        ("faults", operations::faults),
        ("frozen", operations::frozen_reads),
        ("attachment", operations::attachment),
        ("bodies", bodies::run),
        ("tree", operations::tree),
        ("idle", operations::idle),
        ("databases", operations::databases),
        ("sign-ups", many::sign_ups),
        ("many", many::growth),
        ("million", million::run),
        ("status", administration::status),
        ("drain", administration::drain_and_return),
        ("split", administration::split),
        ("backup", administration::backup),
    ];
    let only: Vec<String> = std::env::args().skip(1).collect();
    assert!(
        only.iter().all(|asked| all.iter().any(|(name, _)| name == asked)),
        "the benchmarks are {:?}",
        all.map(|(name, _)| name)
    );
    for (name, run) in
        all.into_iter().filter(|(name, _)| only.is_empty() || only.iter().any(|asked| asked == name))
    {
        println!("\n## {name}\n");
        if matches!(name, "couchdb" | "crowd" | "feeds" | "attachment" | "sign-ups" | "many")
            && !sectional_tests::is_couchdb()
        {
            println!("Not run: this one needs CouchDB.");
        } else {
            run();
        }
    }
}
