//! When a read or a write has heard enough, and which revision wins.

use std::collections::BTreeSet;

use super::leaf::Leaf;
use super::outgrown::is_outgrown_by;

/// What one copy has said so far.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Heard {
    /// The copy has not answered yet.
    Nothing,
    /// The copy has taken the write, or has answered the read.
    Yes,
    /// The copy is down, or it failed or refused.
    No,
}

/// How long a request has waited.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Waited {
    /// The grace period has not yet passed.
    Briefly,
    /// The grace period is over. A write that has its quorum no longer waits for slow copies, and a
    /// read asks the remaining copies.
    PastGrace,
    /// The quorum timeout has passed, so the request waits no longer.
    PastDeadline,
}

/// One shard's copies during a write.
#[derive(Debug, Clone)]
pub struct Tally {
    /// How many copies must have the write: its `w`.
    pub wanted: usize,
    /// What each copy has said, in the map's order.
    pub heard: Vec<Heard>,
    /// For each copy, whether reads go to it first. Before the write is acknowledged, each such
    /// copy either has the write or has been marked as behind. So a client can read its own write
    /// with r=1, also after a node is lost.
    pub next_in_line: Vec<bool>,
}

impl Tally {
    /// Begins a tally. `heard` is in the map's order. `current` says which copies are read at present.
    pub fn new(wanted: usize, heard: Vec<Heard>, current: &[bool]) -> Tally {
        // A copy that is catching up may be read again at any moment. So every copy is next in line
        // unless `wanted` current copies that have not failed stand before it.
        let mut ahead = 0;
        let in_line = |(heard, current): (&Heard, &bool)| {
            let in_line = ahead < wanted;
            ahead += usize::from(*current && *heard != Heard::No);
            in_line
        };
        Tally { wanted, next_in_line: heard.iter().zip(current).map(in_line).collect(), heard }
    }

    /// How many copies have the write.
    pub fn got(&self) -> usize {
        self.heard.iter().filter(|heard| **heard == Heard::Yes).count()
    }

    /// Whether the write can be answered now.
    pub fn is_settled(&self, waited: Waited) -> bool {
        let quorate = self.got() >= self.wanted;
        !self.heard.contains(&Heard::Nothing)
            || waited == Waited::PastDeadline
            || (quorate && (waited == Waited::PastGrace || self.laggards().next().is_none()))
    }

    /// The copies that must not be read until they have caught up: those that have not answered,
    /// and are next in line or stand before one of the first `wanted` copies that have the write.
    pub fn laggards(&self) -> impl Iterator<Item = usize> {
        let yeses = (0..self.heard.len()).filter(|at| self.heard[*at] == Heard::Yes);
        let last_needed = yeses.take(self.wanted).last().unwrap_or(0);
        (0..self.heard.len()).filter(move |at| {
            self.heard[*at] == Heard::Nothing && (self.next_in_line[*at] || *at < last_needed)
        })
    }
}

/// The status of a write that `got` copies have: `success`, or 202 short of the quorum.
pub fn write_status(success: u16, got: usize, wanted: usize) -> u16 {
    if got >= wanted { success } else { 202 }
}

/// What a read does next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ReadVerdict {
    /// Wait: too few copies have answered, and others still may.
    Wait,
    /// Answer the client: the quorum is reached, or some copies have answered and all the others have failed.
    Answer,
    /// Fail: the deadline has passed short of the quorum, with some copy still silent.
    Timeout,
    /// Fail: every copy is down or has failed.
    Unreachable,
}

/// Decides what a read that wants answers from `wanted` copies does next.
pub fn read_verdict(heard: &[Heard], wanted: usize, waited: Waited) -> ReadVerdict {
    let got = heard.iter().filter(|heard| **heard == Heard::Yes).count();
    match (got >= wanted, heard.contains(&Heard::Nothing)) {
        (true, _) => ReadVerdict::Answer,
        (false, true) if waited == Waited::PastDeadline => ReadVerdict::Timeout,
        (false, true) => ReadVerdict::Wait,
        (false, false) if got > 0 => ReadVerdict::Answer,
        (false, false) => ReadVerdict::Unreachable,
    }
}

/// The revision that would win if the copies' leaves were all in one database.
pub fn winner<'a>(copies: &[&'a [Leaf]]) -> Option<&'a Leaf> {
    let all = || copies.iter().copied().flatten();
    // A leaf that only some copies have kept from before the others' history may be an ancestor as well.
    let is_everywhere =
        |leaf: &Leaf| copies.iter().all(|copy| copy.iter().any(|other| other.rev() == leaf.rev()));
    let is_past = |leaf: &Leaf| {
        all().any(|other| other.descends_from(leaf) || (is_outgrown_by(leaf, other) && !is_everywhere(leaf)))
    };
    all().filter(|leaf| !is_past(leaf)).max()
}

/// Whether every copy has the same leaf revisions of a document.
pub fn all_agree(copies: &[&[Leaf]]) -> bool {
    let revs = |leaves: &[Leaf]| leaves.iter().map(Leaf::rev).collect::<BTreeSet<_>>();
    copies.windows(2).all(|pair| revs(pair[0]) == revs(pair[1]))
}

/// Whether a document is surely missing, when `got` of a shard's `n` copies say so and all of those
/// are behind. An acknowledged write is on a majority, so only a majority can rule it out.
pub fn absence_is_proven(got: usize, n: usize) -> bool {
    got > n / 2
}
