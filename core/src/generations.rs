//! The table of generations, by which nginx knows whether a cached reply still holds.
//!
//! The table is a file of little-endian 64-bit words beside the map. The sidecar writes it, and
//! workers read it for each request. A generation changes with every write to what it stands for,
//! and is part of the cache's key, so a write makes the older entries unreachable. Names share
//! slots by their hash, and a collision costs only a miss.

use std::hash::Hasher;
use std::path::{Path, PathBuf};

use siphasher::sip::SipHasher13;

use crate::Range;

/// The version of the table's layout. A worker that finds another version revalidates every hit.
pub const FORMAT: u64 = 3;

/// Stands in for a generation while a write is under way. Nothing is served unchecked meanwhile.
pub const WRITING: u64 = u64::MAX;

/// The furthest ahead that a sidecar vouches for the table, in milliseconds.
pub const VOUCH_MS: u64 = 900;

/// The header by which the module lets the sidecar answer from its own cache. It holds a [`CacheToken`].
pub const CACHE_HEADER: &str = "x-sectional-cache";

/// How many words come before those of the databases.
pub const HEADER: usize = 6;
const DATABASES: usize = 4096;
/// Each database has the slots `database` and `rows`, side by side.
const WORDS_OF_A_DATABASE: usize = 2;
const SHARDS: usize = 4096;
const DOCUMENTS: usize = 65_536;
const FIRST_SHARD: usize = HEADER + DATABASES * WORDS_OF_A_DATABASE;
const FIRST_DOCUMENT: usize = FIRST_SHARD + SHARDS;

/// The length of the table.
pub const WORDS: usize = FIRST_DOCUMENT + DOCUMENTS;

/// Where the table of a map is kept.
pub fn path_beside(map: &Path) -> PathBuf {
    map.with_added_extension("generations")
}

/// The position of one word in the table.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot(pub usize);

impl Slot {
    /// Holds [`FORMAT`].
    pub const FORMAT: Slot = Slot(0);
    /// Holds the time until which the table is known to be right, in milliseconds of the monotonic clock.
    pub const VOUCHED_UNTIL: Slot = Slot(1);
    /// Holds the most seconds for which a reply may be served unchecked.
    pub const MAX_AGE: Slot = Slot(2);
    /// Holds a random number that only this host can read, by which the module shows that it is no client.
    pub const SECRET: Slot = Slot(3);
    /// The generation of settings and nodes, on which every reply depends. All later words are generations too.
    pub const CLUSTER: Slot = Slot(4);
    /// The generation of the users who exist. Adding one leaves it as it is, since that takes no right away.
    pub const USERS: Slot = Slot(5);

    /// The generation of a database's existence, `_security` and purges.
    pub fn database(db: DbKey) -> Slot {
        Slot(HEADER + db.0 as usize % DATABASES * WORDS_OF_A_DATABASE)
    }

    /// The generation of a database's views and listings.
    pub fn rows(db: DbKey) -> Slot {
        Slot(Slot::database(db).0 + 1)
    }

    /// The generation of one shard's rows.
    pub fn shard(db: DbKey, range: Range) -> Slot {
        Slot(FIRST_SHARD + hash(db.0, &range.text()) as usize % SHARDS)
    }

    /// The generation of a document and its attachments.
    pub fn document(db: DbKey, id: &str) -> Slot {
        Slot(FIRST_DOCUMENT + hash(db.0, id.as_bytes()) as usize % DOCUMENTS)
    }

    /// The generation of all of a database's design documents. No document has the id that it stands under.
    pub fn designs(db: DbKey) -> Slot {
        Slot::document(db, "_design/")
    }

    /// The word's position in the file.
    pub fn offset(self) -> u64 {
        self.0 as u64 * 8
    }
}

fn hash(seed: u64, bytes: &[u8]) -> u64 {
    let mut hasher = SipHasher13::new_with_keys(seed, 0);
    hasher.write(bytes);
    hasher.finish()
}

/// The hash of a database's name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DbKey(pub u64);

impl DbKey {
    /// Hashes a name as clients write it, decoded.
    pub fn of(db: &str) -> DbKey {
        DbKey(hash(0, db.as_bytes()))
    }
}

/// What a reply depends on, while the sidecar vouches for it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Vouched {
    /// The generations of the cluster, of the users, of the database, and of the document or rows.
    pub generations: [u64; 4],
    /// See [`Slot::MAX_AGE`].
    pub max_age: u64,
}

/// The first words of the table.
#[derive(Debug, Clone, Copy)]
pub struct Header([u64; HEADER]);

/// The value of [`CACHE_HEADER`].
#[derive(Debug, Clone, Copy)]
pub struct CacheToken {
    secret: u64,
    /// Changes whenever nginx writes to a node without the sidecar.
    pub direct_writes: u64,
    /// Changes with each failed login from the client's address.
    pub failed_logins: u64,
}

impl CacheToken {
    /// Reads a token, if it has this secret. A table without one lets no token pass.
    pub fn parse(text: &[u8], secret: u64) -> Option<CacheToken> {
        let mut numbers =
            str::from_utf8(text).ok()?.split('-').map(|number| u64::from_str_radix(number, 16).ok());
        let token = CacheToken {
            secret: numbers.next()??,
            direct_writes: numbers.next()??,
            failed_logins: numbers.next()??,
        };
        (secret != 0 && token.secret == secret).then_some(token)
    }
}

impl std::fmt::Display for CacheToken {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:016x}-{:x}-{:x}", self.secret, self.direct_writes, self.failed_logins)
    }
}

/// Read access to the table's words, whether they are in a file or in memory.
pub trait Table {
    /// `N` words from `first` on, unless they cannot be read.
    fn words<const N: usize>(&self, first: Slot) -> Option<[u64; N]>;

    /// The header, if a sidecar vouches for the table at `now`. A `VOUCHED_UNTIL` too far ahead was written
    /// before a reboot reset the monotonic clock, and does not count.
    fn header(&self, now: u64) -> Option<Header> {
        let words = self.words(Slot::FORMAT)?;
        let is_vouched = (now + 1..=now + 2 * VOUCH_MS).contains(&words[Slot::VOUCHED_UNTIL.0]);
        (words[Slot::FORMAT.0] == FORMAT && is_vouched).then_some(Header(words))
    }

    /// The generations on which a reply for `slot` of this database depends. Gives `None` if a node must be
    /// asked: `MAX_AGE` is 0, or a write is under way.
    fn vouched(&self, Header(header): Header, db: DbKey, slot: Slot) -> Option<Vouched> {
        let [database, rows] = self.words(Slot::database(db))?;
        let [own] = if slot == Slot::rows(db) { [rows] } else { self.words(slot)? };
        let (generations, max_age) =
            ([header[Slot::CLUSTER.0], header[Slot::USERS.0], database, own], header[Slot::MAX_AGE.0]);
        (max_age > 0 && !generations.contains(&WRITING)).then_some(Vouched { generations, max_age })
    }
}

impl Header {
    /// The token for a request, given the module's counts.
    pub fn token(&self, direct_writes: u64, failed_logins: u64) -> CacheToken {
        CacheToken { secret: self.0[Slot::SECRET.0], direct_writes, failed_logins }
    }
}

impl Table for [u64] {
    fn words<const N: usize>(&self, first: Slot) -> Option<[u64; N]> {
        self.get(first.0..)?.first_chunk().copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table() -> Vec<u64> {
        let mut words = vec![0; WORDS];
        words[..5].copy_from_slice(&[FORMAT, 5900, 60, 1, 7]);
        words
    }

    fn look(words: &[u64], now: u64, slot: Slot) -> Option<[u64; 4]> {
        Some(words.vouched(words.header(now)?, DbKey::of("db"), slot)?.generations)
    }

    #[test]
    fn a_table_holds_only_while_it_is_vouched_for() {
        let (mut words, rows) = (table(), Slot::rows(DbKey::of("db")));
        assert_eq!([5000, 5899].map(|now| look(&words, now, rows)), [Some([7, 0, 0, 0]); 2]);
        assert_eq!([5900, 10].map(|now| look(&words, now, rows)), [None; 2]);
        assert_eq!(look(&words[..7], 5000, rows), None);
        words[Slot::FORMAT.0] += 1;
        assert_eq!(look(&words, 5000, rows), None);
    }

    #[test]
    fn a_write_under_way_concerns_its_own_slot() {
        let (mut words, db) = (table(), DbKey::of("db"));
        words[Slot::document(db, "a").0] = WRITING;
        assert_eq!(["a", "b"].map(|id| look(&words, 5000, Slot::document(db, id)).is_some()), [false, true]);
    }

    #[test]
    fn the_slots_of_a_format_stay_where_they_are() {
        let db = DbKey::of("db");
        let slots = [Slot::database(db), Slot::shard(db, Range::ALL), Slot::document(db, "a")];
        assert_eq!(slots.map(|slot| slot.0), [6108, 8506, 53_910]);
    }
}
