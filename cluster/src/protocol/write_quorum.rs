//! When a read or a write has heard enough, and which revision wins.

use std::collections::BTreeSet;

use super::leaf::Leaf;

/// What one copy has said so far.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Heard {
    Nothing,
    Yes,
    /// It is down, or it failed or refused.
    No,
}

/// How long a request has waited.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Waited {
    Briefly,
    PastGrace,
    PastDeadline,
}

/// One shard's copies during a write.
#[derive(Debug, Clone)]
pub struct Tally {
    pub wanted: usize,
    pub heard: Vec<Heard>,
    /// The copies that reads go to first: before the write is acknowledged, each of these either
    /// has it or has been marked as behind. That is what lets a client read its own write with
    /// r=1, also after a node is lost.
    pub next_in_line: Vec<bool>,
}

impl Tally {
    /// `heard` is in the map's order. `current` says which copies are read at present.
    pub fn new(wanted: usize, heard: Vec<Heard>, current: &[bool]) -> Tally {
        // A copy that is catching up may be read again at any moment, so it is passed only by `wanted` current ones.
        let mut ahead = 0;
        let in_line = |(heard, current): (&Heard, &bool)| {
            let in_line = ahead < wanted;
            ahead += usize::from(*current && *heard != Heard::No);
            in_line
        };
        Tally { wanted, next_in_line: heard.iter().zip(current).map(in_line).collect(), heard }
    }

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

    /// The copies that must not be read until they have caught up: those without the write that
    /// stand before `wanted` copies that have it.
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

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ReadVerdict {
    Wait,
    Answer,
    Timeout,
    Unreachable,
}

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
    all().filter(|leaf| !all().any(|other| other.descends_from(leaf))).max()
}

pub fn all_agree(copies: &[&[Leaf]]) -> bool {
    let revs = |leaves: &[Leaf]| leaves.iter().map(Leaf::rev).collect::<BTreeSet<_>>();
    copies.windows(2).all(|pair| revs(pair[0]) == revs(pair[1]))
}

/// Whether a document is missing, when `got` of a shard's `n` copies say so and all of them are
/// behind. A write that was acknowledged is on a majority, so only a majority can rule it out.
pub fn absence_is_proven(got: usize, n: usize) -> bool {
    got > n / 2
}
