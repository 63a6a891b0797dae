//! Keeping windows of changes for the copies that feeds read, and answering feeds from them.
//!
//! A copy has up to two windows for each set of fields that selectors ask about. The recent one begins where a
//! waiting feed stood. The whole one begins at the start, and is read only once feeds have cost the node as much.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use quick_cache::Weighter;
use quick_cache::unsync::Cache;
use sectional_cluster::client::Endpoint;
use sectional_cluster::copy::Copy;
use sectional_cluster::lineage::CopyId;
use sectional_cluster::{Fault, Position, Topic, json};
use sectional_core::uri;
use serde_json::json;
use tokio::time::Instant;

use super::filter::{Filter, Kind};
use super::info::{MAX_AGE, stamp_of_feed};
use super::latest::{AsOf, Latest};
use super::verdicts::Member;
use super::window::{Change, Window};
use crate::Sidecar;
use crate::collate::Collation;
use crate::fanout::{batched_reads, batcher};
use crate::http::limits::STALL;

const BUDGET: u64 = 128 << 20;
/// The most bytes of a recent window, and of a whole one.
const RECENT: usize = 512 << 10;
const WHOLE: usize = 32 << 20;
/// The most documents of a copy that gets a whole window. Feeds wait while it is read. With a filter they would wait
/// for the node's own scan too, so the limit is higher.
const MOST_UNFILTERED: u64 = 20_000;
const MOST_FILTERED: u64 = 80_000;
/// What a request costs a node, in rows.
const REQUEST: u64 = 50;
/// How many rows a filter is taken to pass over for each that it gives.
const PASSED_OVER: u64 = 256;
/// A window is read anew after this time, since a purge that went past this proxy leaves no sign in the feed.
const LIFE: Duration = Duration::from_secs(600);

#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    url: String,
    /// The copy's epoch, and the stamp of its history. A window of another is never found again.
    lineage: (CopyId, u64),
    fields: Vec<String>,
    is_whole: bool,
}

struct Kept {
    made: Instant,
    /// The rows that feeds have cost the node for lack of this window, or `u64::MAX` once it is worth having.
    debt: AtomicU64,
    /// `None` once it has fallen too far behind.
    window: RwLock<Option<Window>>,
    topped_up: Latest<AsOf>,
}

#[derive(Clone)]
struct BySize;

impl Weighter<Key, (Arc<Kept>, usize)> for BySize {
    fn weight(&self, _: &Key, (_, size): &(Arc<Kept>, usize)) -> u64 {
        1024 + *size as u64
    }
}

pub struct Windows(Mutex<Cache<Key, (Arc<Kept>, usize), BySize>>);

impl Default for Windows {
    fn default() -> Windows {
        Windows(Mutex::new(Cache::with_weighter(4096, BUDGET, BySize)))
    }
}

impl Windows {
    /// The window of a key. If there is none, one is begun at `start`.
    fn get(&self, key: &Key, start: Option<&Position>) -> Option<Arc<Kept>> {
        let mut all = self.0.lock();
        if let Some((kept, _)) = all.get(key).filter(|(kept, _)| kept.made.elapsed() < LIFE) {
            return Some(kept.clone());
        }
        let window = RwLock::new(Some(Window::after(start?)));
        let kept =
            Arc::new(Kept { made: Instant::now(), debt: 0.into(), window, topped_up: Latest::default() });
        all.insert(key.clone(), (kept.clone(), 0));
        Some(kept)
    }

    /// Counts a window's new size against the budget.
    fn weigh(&self, key: &Key, kept: &Arc<Kept>) {
        let size = kept.window.read().as_ref().map(|window| window.size);
        let mut all = self.0.lock();
        match size {
            _ if !all.peek(key).is_some_and(|(other, _)| Arc::ptr_eq(kept, other)) => {}
            Some(size) => all.insert(key.clone(), (kept.clone(), size)),
            // A whole one stays as a sign that it does not fit.
            None if key.is_whole => all.insert(key.clone(), (kept.clone(), 0)),
            None => drop(all.remove(key)),
        }
    }
}

/// One read of a copy's feed.
pub struct Wanted<'a> {
    pub copy: &'a Copy,
    pub epoch: CopyId,
    pub filter: &'a Filter,
    pub since: &'a Position,
    pub limit: Option<u64>,
    /// Whether `since` was the end of the feed a moment ago.
    pub is_live: bool,
}

impl Wanted<'_> {
    /// The most rows that one answer from a window has.
    pub fn page_limit(&self) -> u64 {
        self.limit.unwrap_or(u64::MAX).min(1000)
    }
}

/// A window that has just been brought up to date.
pub struct Sieve {
    kept: Arc<Kept>,
    collation: Collation,
    /// Whether that took no read of its own.
    was_known: bool,
}

impl Sieve {
    /// The window for feeds like this one that wait at `since` or later. It needs no verdict, since it shows no row.
    pub async fn of(
        sidecar: &Arc<Sidecar>,
        (copy, epoch): (&Copy, CopyId),
        filter: &Filter,
        since: u64,
    ) -> Option<Sieve> {
        let wanted =
            Wanted { copy, epoch, filter, since: &Position::Number(since), limit: Some(1), is_live: true };
        Member(sidecar.clone()).window(&wanted).await.ok().flatten()
    }

    /// Where the copy's feed ends, if it is sure that the filter passes no change after `since`.
    pub fn end_if_none_pass(&self, since: u64, filter: &Filter) -> Option<u64> {
        self.kept.window.read().as_ref()?.end_if_none_pass(since, filter, self.collation)
    }
}

impl Member {
    /// The copy's answer to a read of its feed, or `None` if the node has to be asked.
    pub async fn changes(&self, wanted: &Wanted<'_>) -> Result<Option<Vec<u8>>, Fault> {
        let sieve = self.window(wanted).await?;
        let page = sieve.as_ref().zip(wanted.since.number()).and_then(|(sieve, since)| {
            sieve.kept.window.read().as_ref()?.page(
                since,
                wanted.page_limit(),
                wanted.filter,
                sieve.collation,
            )
        });
        let was_known = page.is_some() && sieve.is_some_and(|sieve| sieve.was_known);
        self.0.cluster.metrics.count_shared("changes", was_known, 1);
        Ok(page)
    }

    async fn window(&self, wanted: &Wanted<'_>) -> Result<Option<Sieve>, Fault> {
        let (cluster, windows, copy) = (&self.0.cluster, &self.0.shared.windows, wanted.copy);
        let url = copy.at.url();
        let history = cluster.generations.stamp(&[Topic::CLUSTER, Topic::access(&copy.db)]);
        let (Some(history), Some(since)) = (history, wanted.since.number()) else { return Ok(None) };
        if !batcher::suits(copy) || wanted.limit == Some(0) {
            return Ok(None);
        }
        let mut key = Key {
            url,
            lineage: (wanted.epoch, history),
            fields: wanted.filter.fields().into(),
            is_whole: false,
        };
        let reaches_back =
            |kept: &Arc<Kept>| kept.window.read().as_ref().is_some_and(|window| window.from <= since);
        let mut kept = windows.get(&key, None);
        if kept.is_none() && wanted.is_live {
            // A position has more than its number, and a client's own must not reach other clients.
            kept = windows.get(&key, Some(&self.info(copy).await?.end.at_most(since)));
        }
        let mut kept = kept.filter(reaches_back);
        if kept.is_none() {
            key.is_whole = true;
            kept = windows.get(&key, Some(&Position::START)).filter(reaches_back);
        }
        let kept = match kept {
            Some(kept) if !key.is_whole || self.is_worth_reading(&kept, wanted).await? => kept,
            _ => return Ok(None),
        };
        let stamp = stamp_of_feed(cluster, copy);
        let read = |_| {
            let (member, copy, kept) = (self.clone(), copy.clone(), kept.clone());
            async move {
                let as_of = AsOf::now(stamp_of_feed(&member.0.cluster, &copy));
                top_up(&member.as_ours(&copy.at), &key, &kept).await?;
                member.0.shared.windows.weigh(&key, &kept);
                Ok(as_of)
            }
        };
        let (_, was_known) = kept.topped_up.get(move |as_of| as_of.holds(stamp, MAX_AGE), read).await?;
        let collation = match wanted.filter.kind {
            Kind::Selector(_) => self.0.collations.collation(&cluster.topology(), false),
            _ => Collation::CodePoints,
        };
        Ok(Some(Sieve { kept, collation, was_known }))
    }

    /// Whether feeds have cost the node as much as the whole window would. If not, this read is added to that.
    async fn is_worth_reading(&self, kept: &Kept, wanted: &Wanted<'_>) -> Result<bool, Fault> {
        let is_filtered = wanted.filter.selects();
        let (most, for_each_row) =
            if is_filtered { (MOST_FILTERED, PASSED_OVER) } else { (MOST_UNFILTERED, 1) };
        let cost = REQUEST + wanted.limit.unwrap_or(most).min(most) * for_each_row;
        let add = |debt: u64| Some(debt.saturating_add(cost));
        let (Ok(debt) | Err(debt)) = kept.debt.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add);
        if debt == 0 || debt == u64::MAX {
            return Ok(debt > 0);
        }
        let info = self.info(wanted.copy).await?;
        let count = |name: &str| info.fields[name].as_u64().unwrap_or(0);
        let rows = count("doc_count") + count("doc_del_count");
        if rows > most {
            *kept.window.write() = None;
        } else if rows <= debt {
            kept.debt.store(u64::MAX, Ordering::Relaxed);
        }
        Ok(rows <= debt.min(most))
    }
}

/// Reads the changes from the window's end on. If they alone would fill it, the window is given up.
async fn top_up(at: &Endpoint, key: &Key, kept: &Kept) -> Result<(), Fault> {
    let Some(since) = kept.window.read().as_ref().map(|window| window.end.clone()) else { return Ok(()) };
    let (room, paths) = (if key.is_whole { WHOLE } else { RECENT }, &key.fields[..]);
    let tail = format!("/_changes?style=all_docs&since={}", uri::encode(&since.since()));
    let call = match paths {
        [] => at.get(&tail),
        _ => {
            let tops = paths.iter().filter_map(|path| path.split('.').next());
            let body = json!({ "selector": {}, "fields": std::collections::BTreeSet::from_iter(tops.chain(["_rev"])) });
            at.query(&format!("{tail}&filter=_selector&include_docs=true"), body.to_string())
        }
    };
    let mut rows = if at.patient { call } else { call.timeout(2 * STALL) }.rows().await?;
    let (mut changes, mut size, mut last) = (Vec::new(), 0, since);
    while size <= room && rows.advance().await? {
        last = last.followed_by(json::field(rows.row(), "seq").unwrap_or_default());
        let change =
            Change::of(rows.row(), paths).ok_or_else(|| Fault::garbage("a change has no id or no leaves"))?;
        size += change.size();
        changes.push((last.rough_number(), change));
    }
    let end = json::field(rows.frame(), "last_seq").map(|end| Position::START.followed_by(end));
    let Some(end) = end.filter(|end| size <= room && end.number().is_some()) else {
        *kept.window.write() = None;
        return Ok(());
    };
    let mut conflicts = Vec::from_iter(changes.iter_mut().map(|(_, change)| change));
    conflicts.retain(|change| !paths.is_empty() && change.leaves.len() > 1);
    for some in conflicts.chunks_mut(64) {
        let ids = some.iter().map(|change| change.id.to_string()).collect();
        for (change, leaves) in some.iter_mut().zip(batched_reads::ask(at.clone(), ids).await?) {
            leaves.iter().flatten().for_each(|(_, doc)| change.learn(doc, paths));
        }
    }
    if let Some(window) = kept.window.write().as_mut() {
        window.extend(changes, end, room);
    }
    Ok(())
}
