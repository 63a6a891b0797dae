//! Looking a database up in the sidecar's table of routes.

use std::cell::RefCell;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Weak};

use sectional_core::Shape;
use sectional_core::route_table::{self, Allowed, SLOT, Vouch, WAYS};
use sectional_core::{DbName, Shard, Suffix, hash};

use crate::source::Snapshot;

/// How many databases' entries a worker remembers.
const REMEMBERED: usize = 1024;

/// What the table allows of one shard.
#[derive(Clone, Copy)]
pub struct Way {
    pub suffix: Suffix,
    pub has_short_history: bool,
    /// A bit for each copy that may be asked.
    pub copies: u64,
}

/// What the table said of a database. It holds for one vouch, since each change of an entry is followed by another.
struct Reading {
    db: DbName,
    vouch: Vouch,
    snapshot: Weak<Snapshot>,
    allowed: Option<Allowed>,
}

/// The last readings of one worker, by the hash of their databases' names.
pub struct Routes(RefCell<Box<[Option<Reading>]>>);

impl Default for Routes {
    fn default() -> Routes {
        Routes(RefCell::new((0..REMEMBERED).map(|_| None).collect()))
    }
}

impl Routes {
    /// The shape in a database's record, or `None` if only the sidecar knows its layout.
    #[inline]
    pub fn shape(&self, snapshot: &Arc<Snapshot>, vouch: Vouch, db: &DbName) -> Option<Option<Shape>> {
        match snapshot.map.needs_shape(db) {
            true => self.look_up(snapshot, vouch, db, |allowed| Some(allowed.shape)),
            false => Some(None),
        }
    }

    /// The way to the shard at `index` of a database's layout, unless only the sidecar may go there.
    #[inline]
    pub fn way(
        &self,
        snapshot: &Arc<Snapshot>,
        vouch: Vouch,
        db: &DbName,
        (index, shard): (usize, &Shard),
    ) -> Option<Way> {
        if vouch.until == Vouch::NOT_NEEDED.until {
            let copies = u64::MAX >> 64usize.saturating_sub(shard.copies.len());
            return Some(Way { suffix: Suffix::NONE, has_short_history: false, copies });
        }
        self.look_up(snapshot, vouch, db, |Allowed { suffix, has_short_history, copies, .. }| {
            let copies = copies.get(index).copied().filter(|copies| *copies != 0)?;
            Some(Way { suffix: *suffix, has_short_history: *has_short_history, copies })
        })
    }

    #[inline]
    fn look_up<T>(
        &self,
        snapshot: &Arc<Snapshot>,
        vouch: Vouch,
        db: &DbName,
        pick: impl FnOnce(&Allowed) -> Option<T>,
    ) -> Option<T> {
        let mut readings = self.0.borrow_mut();
        let place = readings.get_mut(hash(db) as usize % REMEMBERED)?;
        let holds = |last: &Reading| {
            last.vouch == vouch && last.snapshot.as_ptr() == Arc::as_ptr(snapshot) && last.db == *db
        };
        if !place.as_ref().is_some_and(holds) {
            let allowed = read(snapshot, vouch, db);
            *place = Some(Reading { db: db.clone(), vouch, snapshot: Arc::downgrade(snapshot), allowed });
        }
        pick(place.as_ref()?.allowed.as_ref()?)
    }
}

/// The file is read and not mapped, as that of the generations is.
#[inline(never)]
fn read(snapshot: &Snapshot, vouch: Vouch, db: &DbName) -> Option<Allowed> {
    let (file, mut bucket) = (snapshot.routes.as_ref().filter(|_| vouch.until != 0)?, [[0; SLOT]; WAYS]);
    file.read_at(bucket.as_flattened_mut(), route_table::bucket_of(db)).ok()?;
    Allowed::find(&bucket, vouch.era, &snapshot.map, db)
}
