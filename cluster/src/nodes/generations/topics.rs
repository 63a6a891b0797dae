//! What the sidecar's own memory depends on. Most of these generations are finer than nginx's, and are not in its file.

use sectional_core::generations::{DbKey, Slot, WORDS};
use sectional_core::{DbName, hash};

/// Topics that change at like rates share a part of the table, so that a collision costs a rare one little.
const RARE: usize = 1 << 14;
const FEEDS: usize = 1 << 14;
const DOCUMENTS: usize = 1 << 17;

/// The length of the table with them.
pub(super) const ALL_WORDS: usize = WORDS + 2 + RARE + FEEDS + DOCUMENTS;

/// Something that writes change. A copy is named by its URL.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Topic(pub(super) Slot);

fn among(first: usize, count: usize, parts: [&str; 2]) -> Topic {
    let mixed = u64::from(hash(parts[0])) << 32 | u64::from(hash(parts[1]));
    Topic(Slot(WORDS + 2 + first + (mixed.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize % count))
}

impl Topic {
    /// The nodes, and their settings.
    pub const CLUSTER: Topic = Topic(Slot::CLUSTER);
    /// Whatever nginx has written straight to a node.
    pub const DIRECT_WRITES: Topic = Topic(Slot(WORDS));
    /// Users whom a write has not named.
    pub const ANY_USER: Topic = Topic(Slot(WORDS + 1));

    /// The user with this document id.
    pub fn user(id: &str) -> Topic {
        among(0, RARE, ["user", id])
    }

    /// A database's existence, `_security` and purges.
    pub fn access(db: &DbName) -> Topic {
        among(0, RARE, ["access", db])
    }

    /// Where a copy's feed ends.
    pub fn feed(copy: &str) -> Topic {
        among(RARE, FEEDS, ["feed", copy])
    }

    /// Where a poll has found a copy's feed to end. Unlike `feed`, this shows a write that went past this proxy.
    pub fn polled(copy: &str) -> Topic {
        among(RARE, FEEDS, ["polled", copy])
    }

    /// Whatever in a database a write has not named, or another than this sidecar has written.
    pub fn database(db: &DbName) -> Topic {
        Topic(Slot::database(DbKey::of(db)))
    }

    /// The design documents of a database that a write has named.
    pub fn designs(db: &DbName) -> Topic {
        Topic(Slot::designs(DbKey::of(db)))
    }

    /// One document of a copy.
    pub fn document(copy: &str, id: &str) -> Topic {
        among(RARE + FEEDS, DOCUMENTS, [copy, id])
    }
}
