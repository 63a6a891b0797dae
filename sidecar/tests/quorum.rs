//! A seeded simulation of quorum decisions, in virtual time and with no I/O.

use sectional_sidecar::quorum::{
    Heard, Leaf, ReadVerdict, Tally, Waited, read_verdict, winner, write_status,
};

const GRACE: u32 = 10;
const DEADLINE: u32 = 50;

fn waited(time: u32) -> Waited {
    match time {
        DEADLINE.. => Waited::PastDeadline,
        GRACE.. => Waited::PastGrace,
        _ => Waited::Briefly,
    }
}

/// When each copy answers, and what. A copy that is known to be down has said no from the start.
fn fates(random: &mut fastrand::Rng, n: usize) -> Vec<(u32, Heard)> {
    let fate = |_| match random.u8(..10) {
        0 => (0, Heard::No),
        1 => (random.u32(1..2 * DEADLINE), Heard::No),
        2 | 3 => (random.u32(1..2 * DEADLINE), Heard::Yes),
        _ => (random.u32(1..GRACE), Heard::Yes),
    };
    (0..n).map(fate).collect()
}

fn heard_by(fates: &[(u32, Heard)], time: u32) -> Vec<Heard> {
    fates.iter().map(|(at, answer)| if *at <= time { *answer } else { Heard::Nothing }).collect()
}

#[test]
fn an_acknowledged_write_is_read_back_after_any_loss_that_it_should_survive() {
    let (mut random, mut statuses) = (fastrand::Rng::with_seed(1), Vec::new());
    for _ in 0..50_000 {
        let n = random.usize(1..=5);
        let (w, mut fates) = (random.usize(1..=n), fates(&mut random, n));
        let current: Vec<bool> =
            fates.iter().map(|fate| *fate != (0, Heard::No) && random.u8(..5) > 0).collect();
        let Some(first) = current.iter().position(|current| *current) else { continue };
        fates[first] = (0, Heard::Yes);
        let mut tally = Tally::new(w, heard_by(&fates, 0), &current);
        let time = (0..=DEADLINE).find(|time| {
            tally.heard = heard_by(&fates, *time);
            tally.is_settled(waited(*time))
        });
        let (time, status) = (time.expect("an answer by the deadline"), write_status(201, tally.got(), w));
        statuses.push(status);
        let in_time = heard_by(&fates, DEADLINE).iter().filter(|heard| **heard == Heard::Yes).count();
        assert_eq!(status == 201, in_time >= w, "{fates:?} at w={w}");
        assert!(
            time <= fates.iter().map(|(at, _)| *at).max().unwrap(),
            "nothing waits for a copy that is down"
        );

        // Any copy may be read next, unless it has been marked. Those that were behind may have caught up.
        let marked: Vec<usize> = tally.laggards().collect();
        let readable: Vec<usize> =
            (0..n).filter(|at| tally.heard[*at] != Heard::No && !marked.contains(at)).collect();
        assert!(
            status == 202 || readable[..w].iter().all(|at| tally.heard[*at] == Heard::Yes),
            "{fates:?} {current:?} at w={w}"
        );
    }
    assert!(statuses.contains(&201) && statuses.contains(&202));
}

#[test]
fn reads_follow_the_table() {
    let mut random = fastrand::Rng::with_seed(2);
    for _ in 0..50_000 {
        let n = random.usize(1..=5);
        let (r, fates) = (random.usize(1..=n), fates(&mut random, n));
        let verdict = (0..=DEADLINE)
            .map(|time| read_verdict(&heard_by(&fates, time), r, waited(time)))
            .find(|verdict| *verdict != ReadVerdict::Wait);
        let count = |what| heard_by(&fates, DEADLINE).iter().filter(|heard| **heard == what).count();
        let expected = match (count(Heard::Yes), count(Heard::Nothing)) {
            (got, _) if got >= r => ReadVerdict::Answer,
            (0, 0) => ReadVerdict::Unreachable,
            (_, 0) => ReadVerdict::Answer,
            _ => ReadVerdict::Timeout,
        };
        assert_eq!(verdict, Some(expected), "{fates:?} at r={r}");
    }
}

#[test]
fn a_deletion_beats_the_revision_that_it_deleted_and_no_other() {
    let leaf = |live, hashes: &str| Leaf {
        live,
        generation: hashes.len() as u64,
        hashes: hashes.chars().map(String::from).collect(),
    };
    let (old, deleted, rival) = ([leaf(true, "a")], [leaf(false, "cba")], [leaf(true, "xa")]);
    assert_eq!(winner(&[&old, &deleted]), Some(&deleted[0]));
    assert_eq!(winner(&[&old, &deleted, &rival]), Some(&rival[0]));
}
