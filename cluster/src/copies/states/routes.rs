//! This sidecar's [table of routes](sectional_core::route_table): which database has which slot.

use std::collections::{BTreeMap, BTreeSet};

use sectional_core::DbName;
use sectional_core::route_table::{Entry, SLOT, Slot, WAYS, bucket_of};
use tokio::time::Instant;

struct Route {
    db: DbName,
    entry: Entry,
    /// When the route was made, or the sidecar last had a request for its database.
    used_at: Instant,
}

#[derive(Default)]
pub(super) struct Routes {
    pub era: u64,
    /// By position in the file.
    slots: BTreeMap<u64, Route>,
    /// What the file has yet to be given.
    pub unwritten: BTreeMap<u64, Slot>,
    /// The databases whose entries were taken away or narrowed since the caller last emptied this.
    pub withdrawn: BTreeSet<DbName>,
}

fn places(db: &DbName) -> [u64; WAYS] {
    let first = bucket_of(db);
    std::array::from_fn(|way| first + (way * SLOT) as u64)
}

impl Routes {
    /// Ends all entries at once, and returns their databases.
    pub fn begin_era(&mut self) -> Vec<DbName> {
        self.era = crate::process::random::number();
        self.unwritten.clear();
        std::mem::take(&mut self.slots).into_values().map(|route| route.db).collect()
    }

    fn place_of(&self, db: &DbName) -> Option<u64> {
        places(db).into_iter().find(|at| self.slots.get(at).is_some_and(|route| route.db == *db))
    }

    pub fn has(&self, db: &DbName) -> bool {
        self.place_of(db).is_some()
    }

    /// Gives a database this entry, or none. One that `is_asked` for may take the slot that was used longest ago.
    pub fn set(&mut self, db: &DbName, entry: Option<Entry>, is_asked: bool) {
        let used_at = |at: &u64| self.slots.get(at).map(|route| route.used_at);
        let room =
            || places(db).into_iter().min_by_key(used_at).filter(|at| is_asked || used_at(at).is_none());
        let Some(at) = self.place_of(db).or_else(|| entry.and_then(|_| room())) else { return };
        let before = self.slots.remove(&at);
        if before.as_ref().map(|route| route.entry) != entry {
            self.unwritten.insert(at, entry.map_or([0; SLOT], |entry| entry.to_slot(self.era)));
        }
        let used_at = before.as_ref().filter(|_| !is_asked).map_or_else(Instant::now, |route| route.used_at);
        self.slots.extend(entry.map(|entry| (at, Route { db: db.clone(), entry, used_at })));
        let is_narrowed = |route: &Route| !entry.is_some_and(|entry| entry.covers(&route.entry));
        self.withdrawn.extend(before.filter(is_narrowed).map(|route| route.db));
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use sectional_core::{Map, Suffix};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_a_database_in_use_takes_anothers_slot() {
        let map = Map::parse(br#"{"shard_map": [[0]], "nodes": [["a", 1]]}"#).unwrap();
        let names = (0..).map(|n| DbName::new(&format!("db{n}")).unwrap());
        let dbs = Vec::from_iter(names.filter(|db| bucket_of(db) == bucket_of("db0")).take(WAYS + 1));
        let (mut routes, entry) =
            (Routes::default(), |db| Entry::new(&map, (db, Suffix::NONE, None), false, |_| true));
        for db in &dbs {
            routes.set(db, entry(db), false);
            tokio::time::advance(Duration::from_secs(1)).await;
        }
        assert!(!routes.has(&dbs[WAYS]) && routes.withdrawn.is_empty());
        routes.set(&dbs[0], entry(&dbs[0]), true);
        routes.set(&dbs[WAYS], entry(&dbs[WAYS]), true);
        assert_eq!((routes.has(&dbs[WAYS]), &routes.withdrawn), (true, &[dbs[1].clone()].into()));
        routes.set(&dbs[0], None, false);
        assert_eq!((routes.unwritten[&bucket_of("db0")], routes.withdrawn.len()), ([0; SLOT], 2));
    }
}
