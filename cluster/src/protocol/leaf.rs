//! A leaf of a document's tree of revisions.

/// The generation of a waiver, too high for ordinary edits to reach. The deletion that ends a
/// waiver has the next generation.
pub(crate) const WAIVER_GENERATION: u64 = 999_999_999_990;

/// A leaf revision with its known history. Of two leaves, the greater is the one that CouchDB lets win.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Leaf {
    // The order of the fields is CouchDB's order of precedence.
    /// Whether the revision is not a deletion.
    pub live: bool,
    /// The number in front of the revision's hash.
    pub generation: u64,
    /// The leaf's own hash, and then its ancestors', newest first.
    pub hashes: Vec<String>,
}

impl Leaf {
    /// Whether a design document's revision is a [waiver](crate::replicator::waiver), or follows on one. It is
    /// told by its generation alone, since a node that starts writes its own rule on top of `_design/_auth`.
    pub fn is_waiver(rev: &str) -> bool {
        let generation = rev.split_once('-').and_then(|(generation, _)| generation.parse::<u64>().ok());
        generation.is_some_and(|generation| generation / 10 == WAIVER_GENERATION / 10)
    }

    /// The leaf's `_rev`, as `generation-hash`.
    pub fn rev(&self) -> String {
        format!("{}-{}", self.generation, self.hashes.first().map_or("", String::as_str))
    }

    /// The leaf's own revision, and then its ancestors, newest first.
    pub fn history(&self) -> impl Iterator<Item = String> {
        (1..=self.generation).rev().zip(&self.hashes).map(|(generation, hash)| format!("{generation}-{hash}"))
    }

    /// Whether the leaf is revision `rev`, or descends from it.
    pub fn includes(&self, rev: &str) -> bool {
        self.history().any(|known| known == rev)
    }

    /// Whether `other` is among this leaf's known ancestors. A leaf does not descend from itself.
    pub fn descends_from(&self, other: &Leaf) -> bool {
        let steps = self.generation.checked_sub(other.generation).filter(|steps| *steps > 0);
        steps.is_some_and(|steps| {
            self.hashes.get(steps as usize).is_some_and(|hash| Some(hash) == other.hashes.first())
        })
    }
}
