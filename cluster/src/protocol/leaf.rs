//! A leaf of a document's tree of revisions.

/// The generation of a waiver, which no edits reach. The deletion that ends it has the next.
pub(crate) const WAIVER_GENERATION: u64 = 999_999_999_990;
/// How a waiver's hash begins.
pub(crate) const WAIVER_MARK: &str = "5ec7104a";

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Leaf {
    // The order of the fields is CouchDB's order of precedence.
    pub live: bool,
    pub generation: u64,
    /// Its own hash, and then its ancestors'.
    pub hashes: Vec<String>,
}

impl Leaf {
    /// Whether a design document's revision is a [waiver](crate::replicator::waiver), or the deletion of one.
    pub fn is_waiver(rev: &str) -> bool {
        rev.split_once('-').is_some_and(|(generation, hash)| {
            hash.starts_with(WAIVER_MARK)
                && generation.parse::<u64>().is_ok_and(|found| found / 10 == WAIVER_GENERATION / 10)
        })
    }

    pub fn rev(&self) -> String {
        format!("{}-{}", self.generation, self.hashes.first().map_or("", String::as_str))
    }

    /// Its own revision, and then its ancestors.
    pub fn history(&self) -> impl Iterator<Item = String> {
        (1..=self.generation).rev().zip(&self.hashes).map(|(generation, hash)| format!("{generation}-{hash}"))
    }

    /// Whether it is this revision, or descends from it.
    pub fn includes(&self, rev: &str) -> bool {
        self.history().any(|known| known == rev)
    }

    pub fn descends_from(&self, other: &Leaf) -> bool {
        let steps = self.generation.checked_sub(other.generation).filter(|steps| *steps > 0);
        steps.is_some_and(|steps| {
            self.hashes.get(steps as usize).is_some_and(|hash| Some(hash) == other.hashes.first())
        })
    }
}
