//! A leaf of a document's tree of revisions.

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Leaf {
    // The order of the fields is CouchDB's order of precedence.
    pub live: bool,
    pub generation: u64,
    /// Its own hash, and then its ancestors'.
    pub hashes: Vec<String>,
}

impl Leaf {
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
