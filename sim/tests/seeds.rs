//! The seeds that every change must pass. `make sim` runs more.

use sectional_sim::{run, run_many};

#[test]
fn two_hundred_seeds_break_no_invariant() {
    let outcome = run_many(1..201).unwrap_or_else(|failure| panic!("{failure}"));
    let kinds = [
        "acknowledged writes",
        "acknowledged purges",
        "attachments",
        "contested edits",
        "local documents",
        "direct reads",
        "direct reads without a sidecar",
        "hits of the cache",
        "hits beside another proxy",
        "reads held to the last write",
        "copies deleted",
        "jobs done",
        "rebalances and regroupings done",
        "restores",
        "clones",
        "wipes",
        "old maps put back",
        "cuts from etcd",
        "sidecar crashes",
        "lost replies",
        "pauses of a node by an operator",
    ];
    for kind in kinds {
        assert!(outcome.counts.get(kind) >= Some(&10), "too few {kind}: {:?}", outcome.counts);
    }
}

#[test]
fn a_seed_fixes_the_whole_run() {
    let outcomes = [1, 2, 3, 1, 2, 3].map(run);
    assert_eq!(outcomes[..3], outcomes[3..]);
    assert_ne!(outcomes[0], outcomes[1]);
}
