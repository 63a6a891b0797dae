//! `make chaos`: rounds of the fault campaign for some minutes, each checked when it ends.

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use sectional_tests::campaign::Campaign;

fn main() -> ExitCode {
    let argument = |at| {
        std::env::args().nth(at).and_then(|text| text.parse::<u64>().ok()).expect("usage: chaos SEED MINUTES")
    };
    let (seed, length, began) = (argument(1), Duration::from_secs(60 * argument(2)), Instant::now());
    let mut campaign = Campaign::new(seed, 4);
    let (mut requests, mut writes, mut violations, mut errors) = (0, 0, 0, BTreeMap::<String, usize>::new());
    for round in (1..).take_while(|_| began.elapsed() < length) {
        let db = format!("/round{round}");
        let history = campaign.round(&db, 20, length.saturating_sub(began.elapsed()));
        let found =
            [history.violations(&campaign.proxies[1].client, &db), campaign.disagreements(&db)].concat();
        println!(
            "round {round}: {} requests, {} acknowledged writes, {} errors, slowest {:.1?}, {} violations",
            history.requests,
            history.acknowledged.len(),
            history.errors.len(),
            history.slowest,
            found.len()
        );
        found.iter().take(20).for_each(|violation| println!("  {violation}"));
        for error in &history.errors {
            let kind = match error.split_once(": ") {
                Some((_, answer)) if !error.starts_with("stale") => answer,
                _ => "stale read",
            };
            *errors
                .entry(format!("{:.110}", kind.split("\"id\"").next().unwrap_or_default().trim()))
                .or_default() += 1;
        }
        (requests, writes, violations) =
            (requests + history.requests, writes + history.acknowledged.len(), violations + found.len());
        if !found.is_empty() {
            campaign.rig.dir.disable_cleanup(true);
            println!("The logs and the data are kept in {}", campaign.rig.dir.path().display());
            break;
        }
        campaign.proxies[0].client.delete(&db).is(200);
    }
    println!(
        "seed {seed}, {} s: {requests} requests, {writes} acknowledged writes, {violations} violations",
        began.elapsed().as_secs()
    );
    for found in campaign.watcher.iter().map(|watcher| &watcher.findings) {
        println!("  {} checked reads of the cache, {} of them hits", found.reads, found.hits);
    }
    campaign.counts.iter().for_each(|(fault, count)| println!("  {count:>5}  {fault}"));
    println!("Answers other than success:");
    errors.iter().for_each(|(error, count)| println!("  {count:>5}  {error}"));
    ExitCode::from(u8::from(violations > 0))
}
