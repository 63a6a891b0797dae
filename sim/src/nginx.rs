//! A proxy's nginx, as far as it reads documents. It decides with the module's own code, from the same files.

use std::collections::BTreeMap;

use sectional_core::attempts::{Attempts, Conduct, Direct, Target};
use sectional_core::host_state::STATE_TTL;
use sectional_core::route::{Access, one_copy_is_enough};
use sectional_core::route_table::{self, Allowed, SLOT, Vouch, WAYS};
use sectional_core::{DbName, DocId, Map, Phase, uri};
use serde_json::{Value, json};

use crate::checker::Moment;
use crate::machine::{MAP_PATH, Machine, monotonic};
use crate::model::User;
use crate::network::Peer;
use crate::world::{Power, World, node_number};

/// Who asked for which path, and the generations that the reply depends on.
pub type CacheKey = (User, String, [u64; 4]);

/// What a worker has in memory.
#[derive(Default)]
pub struct Nginx {
    polled_at: u64,
    vouch: Vouch,
    /// With its file's stamp.
    map: Option<(u64, Map)>,
    /// What the table said under this vouch and map.
    entries: BTreeMap<DbName, Option<Allowed>>,
    nodes: [Conduct; 4],
    sidecar: Conduct,
    /// Until when each reply may be used, the reply, and when it was stored.
    pub cache: BTreeMap<CacheKey, (u64, Value, Moment)>,
}

struct Read<'a> {
    allowed: u64,
    w: usize,
    conducts: Vec<&'a Conduct>,
}

impl Direct for Read<'_> {
    fn allowed(&self) -> u64 {
        self.allowed
    }

    fn access(&self) -> Access {
        Access::Read
    }

    fn w(&self) -> usize {
        self.w
    }

    fn conduct(&self, copy: usize) -> Option<&Conduct> {
        self.conducts.get(copy).copied()
    }
}

fn slots<const N: usize>(machine: &Machine, first: u64) -> [route_table::Slot; N] {
    std::array::from_fn(|at| machine.slots.get(&(first + (at * SLOT) as u64)).copied().unwrap_or([0; SLOT]))
}

impl Nginx {
    /// Looks at the files, as a worker's thread does.
    pub fn poll(&mut self, machine: &Machine, now: u64) {
        let vouch = Vouch::parse(&slots::<1>(machine, 0)[0], machine.unix_millis(now) - monotonic(now));
        if std::mem::replace(&mut self.vouch, vouch) != vouch {
            self.entries.clear();
        }
        let stamp = machine.stamp(MAP_PATH.as_ref());
        if self.map.as_ref().is_none_or(|(seen, _)| *seen != stamp)
            && let Some(read) = machine.read(MAP_PATH.as_ref()).and_then(|text| Map::parse(text).ok())
        {
            let newer = self.map.take().map(|(_, map)| map).filter(|map| map.version > read.version);
            self.map = Some((stamp, newer.unwrap_or(read)));
            self.entries.clear();
        }
        self.polled_at = now;
    }

    /// Whether it has looked at the files lately enough to go by them.
    pub fn is_fresh(&self, now: u64) -> bool {
        now < self.polled_at + STATE_TTL.as_millis() as u64
    }

    fn read(&mut self, world: &mut World, request: &Request) -> Option<(u16, Value)> {
        let Request { at, now, user, has_sidecar, .. } = *request;
        let (db, id, is_fresh) =
            (DbName::new(request.db).ok()?, DocId::new(request.id).ok()?, self.is_fresh(now));
        let map = &self.map.as_ref()?.1;

        let look_up = || {
            let bucket = slots::<WAYS>(&world.machines[at], route_table::bucket_of(&db));
            Allowed::find(&bucket, self.vouch.era, map, &db).filter(|_| self.vouch.until != 0)
        };
        let entry = self.entries.entry(db.clone()).or_insert_with(look_up).as_ref()?;
        let layout = map.layout(&db, entry.shape);
        let index = layout.index_of(layout.hash_of(&id));
        let shard = &layout.shards[index];
        one_copy_is_enough(map, (&db, &id), shard, Access::Read, b"").then_some(())?;
        let nodes = Vec::from_iter(shard.copies.iter().filter_map(|node| node_number(node)));
        let conducts = nodes.iter().map(|node| &self.nodes[*node]).collect();
        let read = Read { allowed: entry.copies[index], w: map.w.of(nodes.len()), conducts };
        let (mut attempts, now) = (Attempts::default(), monotonic(now));
        attempts.vouched_until = if is_fresh { self.vouch.until } else { 0 };
        attempts.sidecar_next = !is_fresh || shard.phase != Phase::Steady;
        let name = map.copy_name(&db, shard.range, entry.suffix);
        let target = format!("/{}{}", uri::encode(&name), uri::doc_path(&id, None));
        loop {
            let is_hedged = attempts.is_first() && read.w > 1;
            let node = match attempts.next(Some(&read), &self.sidecar, now) {
                Some(Target::Copy(first)) if is_hedged => nodes[attempts.pass_slow(&read, first, now)],
                Some(Target::Copy(copy)) => nodes[copy],
                Some(Target::Sidecar) if has_sidecar => return None,
                Some(Target::Sidecar) => {
                    self.sidecar.note_failure(now);
                    continue;
                }
                None => return Some((503, json!({ "error": "service_unavailable" }))),
            };
            let is_slow = world.nodes[node].0 == Power::Paused || world.random.u8(..16) == 0;
            if is_hedged && is_slow {
                self.nodes[node].note_slowness(now);
            } else if world.nodes[node].0 != Power::On || world.network.cuts.contains(&(at, Peer::Node(node)))
            {
                self.nodes[node].note_failure(now);
            } else {
                let answer = world.nodes[node].1.answer(user, "GET", &target, b"", world.now);
                tracing::trace!("p{at} nginx n{node} {target} => {answer:?}");
                world.count(if has_sidecar { "direct reads" } else { "direct reads without a sidecar" });
                if answer.1["reason"] != "Database does not exist." {
                    return Some(answer);
                }
                attempts.sidecar_next = true;
            }
        }
    }
}

/// A read of a document through the proxy `at`.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub at: usize,
    pub now: u64,
    pub user: User,
    pub db: &'a str,
    pub id: &'a str,
    /// Whether the sidecar takes connections.
    pub has_sidecar: bool,
}

impl World {
    /// What nginx answers by itself, or `None` if it hands the request to the sidecar.
    pub fn read_directly(&mut self, request: &Request) -> Option<(u16, Value)> {
        let mut nginx = std::mem::take(&mut self.machines[request.at].nginx);
        let answer = nginx.read(self, request);
        self.machines[request.at].nginx = nginx;
        answer
    }

    /// Lets some workers look at their files, so that others go by what they saw a while ago.
    pub fn poll_files(&mut self) {
        for machine in self.machines.iter_mut().filter(|_| self.random.bool()) {
            let mut nginx = std::mem::take(&mut machine.nginx);
            nginx.poll(machine, self.now);
            machine.nginx = nginx;
        }
    }
}
