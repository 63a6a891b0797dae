//! Reading the changes of all shards as one feed, across failures and changes of the map.

mod page;

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use sectional_cluster::client::Fence;
use sectional_cluster::replicator::waiver;
use sectional_cluster::{Fault, Topology, json};
use sectional_core::{DbName, Layout, Refusal, Shard};
use tokio::sync::{Notify, OwnedSemaphorePermit, watch};

use self::page::{Opened, Page};
use super::track::{Track, clipped, lowest};
use super::waiters::{Waiter, stamp_of};
use crate::fanout;
use crate::http::request::{Caller, Query};
use crate::routes::token::{Segment, Since, Token};
use crate::shared::Member;
use crate::shared::filter::Filter;

/// How often in a row a shard's reply may break off before the feed does.
const MAX_BREAKS: u32 = 4;

pub struct Feed {
    caller: Caller,
    db: DbName,
    /// Holds until the database that the feed began with is deleted.
    life: Fence,
    /// The parameters and the body that the nodes get as they are: filters, `style`, `include_docs`.
    query: Query,
    body: Option<Bytes>,
    /// The same, if windows of changes can answer it.
    filter: Option<Arc<Filter>>,
    /// Whether the last pages were read for a member.
    is_members: bool,
    /// What wakes the feed, once it has waited.
    bell: Option<Arc<Notify>>,
    descending: bool,
    maps: watch::Receiver<Arc<Topology>>,
    layout: Layout,
    tracks: Vec<Track>,
    pages: VecDeque<Page>,
    /// How many more rows the client takes.
    left: Option<u64>,
    /// Limits how many woken feeds ask the nodes at once. Held from a wake-up until the shards have answered.
    turn: Option<OwnedSemaphorePermit>,
    /// The count of the last `seq` that the client got.
    count: u64,
}

impl Feed {
    pub fn new(caller: Caller, db: DbName, query: Query, body: Option<Bytes>, descending: bool) -> Feed {
        let maps = caller.cluster().watch_topology();
        Feed {
            caller,
            db,
            life: Fence::default(),
            filter: Filter::of(&query, body.as_deref()).map(Arc::new),
            is_members: false,
            bell: None,
            query,
            body,
            descending,
            maps,
            layout: Layout::new(Vec::new()),
            tracks: Vec::new(),
            pages: VecDeque::new(),
            left: None,
            turn: None,
            count: 0,
        }
    }

    /// Asks every shard, so that what is wrong with the request shows before the reply begins.
    pub async fn start(
        &mut self,
        member: Option<Member>,
        since: Option<Since>,
        limit: Option<u64>,
    ) -> Result<(), Refusal> {
        let (cluster, topology) = (self.caller.cluster(), self.caller.cluster().topology());
        self.life = cluster.ready(&topology, &self.db, &topology.layout(&self.db).shards[0]).await?.life();
        drop(topology);
        let since = match since {
            Some(since) if !self.descending => since,
            _ => {
                let (caller, topology) = (&self.caller, self.caller.cluster().topology());
                let member = member.as_ref();
                let ends = caller
                    .ask_all(&topology, &self.db, |copy| async move {
                        crate::routes::databases::info::read(caller, member, &copy).await
                    })
                    .await?;
                Since {
                    at: Token(ends.into_iter().map(|(_, (_, end))| end.segment).collect()),
                    fallback: None,
                }
            }
        };
        self.left = limit;
        let topology = self.maps.borrow_and_update().clone();
        self.lay_out(&topology, &since);
        self.ask(&topology, member.as_ref()).await
    }

    fn lay_out(&mut self, topology: &Topology, Since { at, fallback }: &Since) {
        self.layout = topology.layout(&self.db).clone();
        let track = |shard: &Shard| {
            let fallback = fallback.as_ref().map(|fallback| clipped(&fallback.0, shard.range));
            Track::new(shard.range, clipped(&at.0, shard.range), fallback)
        };
        self.tracks = self.layout.shards.iter().map(track).collect();
    }

    /// Keeps the count from falling below that of the `since`, unless the feed has had to start over.
    pub fn count_on_from(&mut self, count: u64) {
        if self.since().at.count() > 0 {
            self.count = count;
        }
    }

    /// Where the client stands. The count in front never falls, though positions do when another
    /// copy takes over.
    pub fn seq(&mut self) -> String {
        let part = |track: &Track| {
            track.guests.own_updates(track.head_start, lowest(&track.segments).rough_number())
        };
        let count = self.tracks.iter().map(part).fold(0, u64::saturating_add);
        self.count = if self.descending { count } else { count.max(self.count) };
        self.since().with_count(self.count)
    }

    fn since(&self) -> Since {
        let token =
            |part: fn(&Track) -> &Vec<Segment>| Token(self.tracks.iter().flat_map(part).cloned().collect());
        let has_fallback = self.tracks.iter().any(|track| track.fallback.is_some());
        Since {
            at: token(|track| &track.segments),
            fallback: has_fallback.then(|| token(|track| track.fallback.as_ref().unwrap_or(&track.segments))),
        }
    }

    pub fn pending(&self) -> u64 {
        self.tracks.iter().map(|track| track.pending).sum()
    }

    /// Asks every shard that is due for its share of what the client still takes.
    async fn ask(&mut self, topology: &Topology, member: Option<&Member>) -> Result<(), Refusal> {
        let mut due: Vec<usize> = (0..self.tracks.len()).filter(|index| self.tracks[*index].due).collect();
        // Each page begins at another shard, so that a busy one cannot starve the rest.
        let count = due.len();
        let progress = self
            .tracks
            .iter()
            .flat_map(|track| &track.segments)
            .fold(0u64, |sum, segment| sum.wrapping_add(segment.position.rough_number()));
        due.rotate_left(progress as usize % count.max(1));
        // A descending feed cannot be resumed, so each shard is asked for all that could be needed, and for
        // 100 more to make up for rows that are dropped.
        let share = |left: u64| {
            if self.descending {
                left.saturating_add(100)
            } else {
                left.div_ceil(count as u64).saturating_add(u64::from(left > 0))
            }
        };
        let limit = self.left.map(share);
        let opened = join_all(due.iter().map(|index| self.open((topology, member), *index, limit))).await;
        (self.turn, self.is_members) = (None, member.is_some());
        let opened = match fanout::gather(due.iter().map(|index| self.tracks[*index].range), opened) {
            _ if !self.life.holds() => return Err(Refusal::no_database()),
            other => other?,
        };
        for (copy, Opened { id, segments, fallback, guests, stamp, page }) in opened {
            let track = &mut self.tracks[page.track];
            track.watch = None;
            track.head_start = self.caller.cluster().head_start(&copy);
            (track.copy, track.segments, track.due, track.pending) = (Some((copy, id)), segments, false, 0);
            (track.fallback, track.guests, track.stamp) = (fallback, guests, stamp);
            self.pages.push_back(page);
        }
        Ok(())
    }

    /// The next row as its node wrote it. `None` means that there is none for now.
    pub async fn next(&mut self) -> Result<Option<Vec<u8>>, Refusal> {
        loop {
            let Some(mut page) = self.pages.pop_front() else {
                let topology = self.maps.borrow_and_update().clone();
                if *topology.layout(&self.db) != self.layout && !self.descending {
                    self.lay_out(&topology, &self.since());
                }
                if self.left == Some(0) || !self.tracks.iter().any(|track| track.due) {
                    self.turn = None;
                    return Ok(None);
                }
                // The login may have ended while the feed was open. It is tried once before several
                // shards are asked, since many failures at once could lock the user out.
                let member = match self.tracks.iter().filter(|track| track.due).count() {
                    1 if self.filter.is_none() => None,
                    1 => Box::pin(Member::of(&self.caller, &self.db)).await?,
                    _ => Box::pin(Member::or_try_login(&self.caller, &self.db)).await?,
                };
                Box::pin(self.ask(&topology, member.as_ref())).await?;
                continue;
            };
            let track = &mut self.tracks[page.track];
            match page.reader.advance().await {
                Ok(true) => page.read += 1,
                Ok(false) => {
                    let (frame, cut_short) = (page.reader.frame(), track.pending > 0 || self.descending);
                    if !cut_short && let Some(last) = json::field(frame, "last_seq") {
                        track.reach(&page.at.followed_by(last), false);
                    }
                    let (read_to, guests) = (page.at.rough_number(), &track.guests);
                    let pending = json::number_field(frame, "pending");
                    let unwanted = match self.descending {
                        true => guests.after(0) - guests.after(read_to.saturating_sub(1)),
                        false => guests.after(read_to),
                    };
                    track.due = !self.descending
                        && page.limit.is_some_and(|limit| page.read >= limit)
                        && pending != Some(0);
                    if !cut_short && !track.due {
                        track.fallback = None;
                    }
                    track.pending +=
                        pending.map_or(track.due.into(), |pending| pending.saturating_sub(unwanted));
                    track.breaks = 0;
                    continue;
                }
                Err(fault)
                    if (fault.is_transient() || fault.is_no_database())
                        && !self.descending
                        && track.breaks < MAX_BREAKS =>
                {
                    // A stall has taken long enough to count twice.
                    (track.due, track.breaks) = (true, track.breaks + 1 + u32::from(fault == Fault::Timeout));
                    continue;
                }
                Err(fault) => return Err(fault.into()),
            }
            let row = page.reader.row();
            let (mut id, mut seq) = (None, None);
            for (name, value) in json::fields(row) {
                match name {
                    b"\"id\"" => id = json::text(value),
                    b"\"seq\"" => seq = Some(value),
                    _ => {}
                }
            }
            let (id, seq) = id
                .zip(seq)
                .ok_or_else(|| Refusal::bad_gateway("A node sent a change without an id or a seq."))?;
            page.at = page.at.followed_by(seq);
            let wanted = track.wants(self.layout.hash_of(&id), &page.at, self.descending)
                && !waiver::is_in_row(&id, row);
            // Past the client's limit, the rest of each reply is only counted.
            let taken = self.left != Some(0) && wanted;
            if track.pending > 0 || (wanted && !taken) {
                track.pending += u64::from(wanted);
            } else {
                track.reach(&page.at, self.descending);
            }
            let row = taken.then(|| row.to_vec());
            self.pages.push_back(page);
            if row.is_some() {
                self.left = self.left.map(|left| left - 1);
                return Ok(row);
            }
        }
    }

    /// Returns when `next` may have more.
    pub async fn woken(&mut self) {
        let (sidecar, bell) = (&self.caller.sidecar, self.bell.get_or_insert_default());
        let filter = self.filter.as_ref().filter(|filter| self.is_members && filter.selects());
        self.pages.shrink_to_fit();
        for track in self.tracks.iter_mut().filter(|track| track.watch.is_none()) {
            let Some((copy, epoch)) = &track.copy else { continue };
            let waiter =
                Waiter::new(bell, lowest(&track.segments).number(), filter.cloned().zip(Some(*epoch)));
            let watch = track.watch.insert(sidecar.watchers.watch(&self.caller, copy, waiter));
            // A write may have ended since the copy was read. One that is under way will tell when it has.
            if stamp_of(&sidecar.cluster, copy).is_some_and(|now| Some(now) != track.stamp) {
                watch.waiter.ring();
            }
        }
        tokio::select! {
            () = bell.notified() => {}
            _ = self.maps.changed() => {}
        }
        if self.mark_due(Waiter::is_rung) {
            self.turn = self.caller.sidecar.watchers.turn().await;
        }
    }

    /// Has `next` pass the changes that the feed was not woken for, so that its last `seq` is after them. Says whether
    /// there are any.
    pub fn catch_up(&mut self) -> bool {
        self.mark_due(Waiter::is_behind)
    }

    fn mark_due(&mut self, test: fn(&Waiter) -> bool) -> bool {
        for track in &mut self.tracks {
            track.due |= track.watch.as_ref().is_some_and(|watch| test(&watch.waiter));
        }
        self.tracks.iter().any(|track| track.due)
    }
}
