//! The design documents that a copy has for other shards, which a database's figures must count only once.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use quick_cache::sync::Cache;
use sectional_cluster::Topic;
use sectional_cluster::copy::{Copy, Leaf};
use sectional_cluster::{Fault, Position, design_revs, json};
use sectional_core::{Layout, uri};
use tokio::time::Instant;

use crate::http::limits::STALL;
use crate::http::request::Caller;
use crate::shared::latest::Latest;

/// How many copies' guests are remembered.
const COPIES: usize = 8192;
/// How long a feed counts by guests that another proxy may have changed.
const GOOD_FOR: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, PartialEq)]
struct Guest {
    id: String,
    /// The position of its last update in the copy's feed.
    at: u64,
    /// How many updates it has surely taken. Revisions that came only as history took none, and compacted ones
    /// cannot be told from those.
    updates: u64,
    is_deleted: bool,
}

#[derive(Debug, Default)]
pub struct Guests(Vec<Guest>);

impl Guests {
    /// How many are live, and how many deleted.
    pub fn counts(&self) -> (u64, u64) {
        let deleted = self.0.iter().filter(|guest| guest.is_deleted).count();
        ((self.0.len() - deleted) as u64, deleted as u64)
    }

    /// How many have their row after a position.
    pub fn after(&self, position: u64) -> u64 {
        self.0.iter().filter(|guest| guest.at > position).count() as u64
    }

    /// A position as the count of the copy's own updates. It never falls as the position rises.
    pub fn own_updates(&self, head_start: u64, position: u64) -> u64 {
        let theirs = self.0.iter().map(|guest| guest.updates).sum::<u64>() - self.after(position);
        head_start.saturating_add(position).saturating_sub(theirs)
    }
}

#[derive(Clone)]
struct Known {
    guests: Arc<Guests>,
    /// Where the copy's feed ended before they were read, if that is known.
    end: Option<Position>,
    generations: Option<u64>,
    read_at: Instant,
}

/// Each copy's guests, by its URL.
pub struct KnownGuests(Cache<String, Latest<Known>>);

impl Default for KnownGuests {
    fn default() -> KnownGuests {
        KnownGuests(Cache::new(COPIES))
    }
}

/// The guests of a copy whose feed has just been found to end at `end`. Without one they may be a few seconds old,
/// which does for the count in front of a `seq`.
pub async fn of(
    caller: &Caller,
    layout: &Layout,
    copy: &Copy,
    end: Option<&Position>,
) -> Result<Arc<Guests>, Fault> {
    if layout.shards.len() == 1 {
        return Ok(Arc::default());
    }
    let topics = [Topic::CLUSTER, Topic::database(&copy.db), Topic::designs(&copy.db)];
    let latest =
        caller.sidecar.guests.0.get_or_insert_with(&copy.at.url(), || Ok::<_, Fault>(Latest::default()))?;
    let (generations, wanted) = (caller.cluster().generations.own_stamp(&topics), end.cloned());
    let holds = move |known: &Known| {
        let is_recent =
            if wanted.is_some() { known.end == wanted } else { known.read_at.elapsed() < GOOD_FOR };
        is_recent && generations.is_some() && known.generations == generations
    };
    let read = |before: Option<Known>| {
        let (cluster, layout, copy, end) =
            (caller.cluster().clone(), layout.clone(), copy.clone(), end.cloned());
        async move {
            let (generations, read_at) = (cluster.generations.own_stamp(&topics), Instant::now());
            let guests = read(&layout, &copy, &before.map(|known| known.guests).unwrap_or_default()).await?;
            Ok(Known { guests: guests.into(), end, generations, read_at })
        }
    };
    Ok(latest.get(holds, read).await?.0.guests)
}

async fn read(layout: &Layout, copy: &Copy, before: &Guests) -> Result<Guests, Fault> {
    let is_guest = |id: &str| layout.home(id).range != copy.range;
    if !copy.at.kind().is_modern() {
        let ids = design_revs(copy).await?.into_keys().filter(|id| is_guest(id));
        return Ok(Guests(ids.map(|id| Guest { id, at: 0, updates: 1, is_deleted: false }).collect()));
    }
    let call = copy.at.get("/_changes?filter=_design");
    let (mut rows, mut found) =
        (if copy.at.patient { call } else { call.timeout(2 * STALL) }.rows().await?, Vec::new());
    while rows.advance().await? {
        let row = rows.row();
        let Some(id) = json::text_field(row, "id").filter(|id| is_guest(id)) else { continue };
        let at = Position::START.followed_by(json::field(row, "seq").unwrap_or_default()).rough_number();
        let leaf = json::items(json::field(row, "changes").unwrap_or_default()).next().unwrap_or_default();
        let rev = json::text_field(leaf, "rev").unwrap_or_default().into_owned();
        let is_deleted = json::field(row, "deleted").is_some();
        found.push((Guest { id: id.into(), at, updates: 1, is_deleted }, rev));
    }
    let count = |(guest, rev): (Guest, String)| async move {
        let updates = match before.0.iter().find(|old| old.id == guest.id) {
            Some(old) if old.at == guest.at => old.updates,
            _ if rev.starts_with("1-") || Leaf::is_waiver(&rev) => 1,
            old => stored_revisions(copy, &guest.id).await?.max(old.map_or(0, |old| old.updates) + 1),
        };
        let updates = updates.min(guest.at.max(1));
        Ok::<_, Fault>(Guest { updates, ..guest })
    };
    let counting = Vec::from_iter(found.into_iter().map(count));
    Ok(Guests(stream::iter(counting).buffered(8).try_collect().await?))
}

/// How many revisions of a live document the copy has the bodies of.
async fn stored_revisions(copy: &Copy, id: &str) -> Result<u64, Fault> {
    let path = uri::doc_path(id, None) + "?revs_info=true";
    let doc = match copy.at.get(&path).bytes().await {
        Err(fault) if fault.status() == Some(404) && !fault.is_no_database() => return Ok(1),
        other => other?,
    };
    let history = json::items(json::field(&doc, "_revs_info").unwrap_or_default());
    Ok(history.filter(|entry| json::text_field(entry, "status").as_deref() != Some("missing")).count() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_count_leaves_out_the_guests_and_never_falls() {
        let guest = |at, updates| Guest { id: String::new(), at, updates, is_deleted: false };
        let guests = Guests(vec![guest(2, 1), guest(6, 3)]);
        assert_eq!(Vec::from_iter((0..=7).map(|at| guests.own_updates(0, at))), [0, 0, 0, 0, 1, 2, 2, 3]);
        assert_eq!((guests.own_updates(10, 7), guests.after(1), guests.after(6)), (13, 2, 0));
    }
}
