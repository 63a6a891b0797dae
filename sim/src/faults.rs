//! The faults, and when each ends.

use crate::machine::MAP_PATH;
use crate::model::Disk;
use crate::network::Peer;
use crate::proxy::Proxy;
use crate::world::{Power, Shared, World};

/// The least time that a node takes to start again with older data. The sidecar must be able to notice it.
const RESTORE: u64 = 2000;
/// How long the cluster may need to get over a fault.
const AFTERMATH: u64 = 6000;

/// The end of a fault.
#[derive(Debug, Clone, Copy)]
enum End {
    StartNode(usize),
    ResumeNode(usize),
    FreeDisk(usize),
    StartProxy(usize),
    FreeProxyDisk(usize),
    Mend(usize, Peer),
    CalmNetwork,
}

#[derive(Default)]
pub struct Faults {
    /// The one node that may lose data, so that a majority of every shard never does.
    victim: Option<usize>,
    snapshots: Vec<Disk>,
    old_maps: Vec<Vec<u8>>,
    ends: Vec<(u64, End)>,
    /// Whether an operator has to put the map right.
    pub has_spoilt_map: bool,
}

fn announce(world: &mut World, kind: &'static str, detail: String) {
    world.count(kind);
    world.count("faults");
    world.note(format!("FAULT {kind}: {detail}"));
}

impl Faults {
    pub fn new(victim: Option<usize>) -> Faults {
        Faults { victim, ..Faults::default() }
    }

    /// Takes the backups that later faults put back.
    pub fn back_up(&mut self, world: &World) {
        self.snapshots.extend(self.victim.map(|at| world.nodes[at].1.disk.clone()));
        self.old_maps.extend(world.stored_map().filter(|map| self.old_maps.last() != Some(map)));
    }

    pub fn strike(&mut self, shared: &Shared, proxies: &mut [Option<Proxy>]) {
        let mut world = shared.lock();
        let (node, proxy) = (
            world.random.usize(..).checked_rem(world.nodes.len()).unwrap_or(0),
            world.random.usize(..proxies.len()),
        );
        let until = world.now + (world.random.u64(200..9000) >> world.random.u8(..3));
        let (mut crash, known) = (None, self.ends.len());
        match (world.random.u8(..16), self.victim) {
            (0..4, Some(victim)) if world.nodes[victim].0 == Power::On => {
                self.take_back(&mut world, victim, node, until)
            }
            (0..5, _) if world.nodes[node].0 == Power::On => {
                announce(&mut world, "node crashes", format!("n{node}"));
                self.stop_node(&mut world, node, until);
            }
            (5, _) if world.nodes[node].0 == Power::On => {
                announce(&mut world, "node pauses", format!("n{node} until {until}"));
                world.nodes[node].0 = Power::Paused;
                self.ends.push((until, End::ResumeNode(node)));
            }
            (6, _) => {
                announce(&mut world, "full disks", format!("n{node} until {until}"));
                world.nodes[node].1.is_full = true;
                self.ends.push((until, End::FreeDisk(node)));
            }
            (7 | 8, _) => {
                announce(&mut world, "sidecar crashes", format!("p{proxy}"));
                crash = Some(proxy);
            }
            (9, _) => {
                announce(&mut world, "sidecar pauses", format!("p{proxy} until {until}"));
                proxies[proxy].iter_mut().for_each(|proxy| proxy.paused_until = until);
            }
            (10, _) => self.cut(&mut world, proxy, Peer::Node(node), until),
            (11, _) if world.etcd.is_some() => self.cut(&mut world, proxy, Peer::Etcd, until + 4000),
            (12, _) => {
                let jump = world.random.i64(-3_600_000..3_600_000) >> world.random.u8(..12);
                announce(&mut world, "clock jumps", format!("p{proxy} by {jump} ms"));
                world.machines[proxy].clock_error += jump;
            }
            (13, _) if !self.old_maps.is_empty() => crash = self.put_old_map_back(&mut world, proxy),
            (14, _) if world.random.u8(..4) == 0 => {
                announce(&mut world, "full disks", format!("p{proxy} until {until}"));
                world.machines[proxy].is_full = true;
                self.ends.push((until, End::FreeProxyDisk(proxy)));
            }
            _ => {
                world.network.trouble = [0.01, 0.05, 0.2][world.random.usize(..3)];
                let detail = format!("{} until {until}", world.network.trouble);
                announce(&mut world, "spells of a bad network", detail);
                self.ends.push((until, End::CalmNetwork));
            }
        }
        for (until, end) in &self.ends[known..] {
            let nodes = match end {
                End::StartNode(at)
                | End::ResumeNode(at)
                | End::FreeDisk(at)
                | End::Mend(_, Peer::Node(at)) => *at..at + 1,
                End::CalmNetwork => 0..world.nodes.len(),
                _ => 0..0,
            };
            world.troubled_until[nodes].iter_mut().for_each(|then| *then = (*then).max(until + AFTERMATH));
        }
        if let Some(proxy) = crash.filter(|at| proxies[*at].is_some()) {
            world.close_connections(proxy);
            self.ends.push((world.now + 200 + (until - world.now) / 4, End::StartProxy(proxy)));
            drop(world);
            proxies[proxy] = None;
        }
    }

    fn stop_node(&mut self, world: &mut World, at: usize, until: u64) {
        world.nodes[at].0 = Power::Off;
        world.reset_connections(at);
        self.ends.push((until, End::StartNode(at)));
    }

    /// Wipes a node, restores it from a snapshot, or makes it a clone of `peer`.
    fn take_back(&mut self, world: &mut World, victim: usize, peer: usize, until: u64) {
        self.stop_node(world, victim, until.max(world.now + RESTORE));
        let (kind, disk) = match (world.random.u8(..4), world.random.choice(&self.snapshots)) {
            (0, _) if peer != victim => ("clones", world.nodes[peer].1.disk.clone()),
            (0 | 2 | 3, Some(snapshot)) => ("restores", snapshot.clone()),
            _ => ("wipes", Disk::new()),
        };
        announce(world, kind, format!("n{victim} (peer n{peer})"));
        world.nodes[victim].1.disk = disk;
        (world.checker.may_have_lost, world.checker.went_back_at) = (true, world.checker.tick());
    }

    fn cut(&mut self, world: &mut World, proxy: usize, peer: Peer, until: u64) {
        announce(
            world,
            if peer == Peer::Etcd { "cuts from etcd" } else { "partitions" },
            format!("p{proxy} from {peer:?} until {until}"),
        );
        world.network.cuts.insert((proxy, peer));
        self.ends.push((until, End::Mend(proxy, peer)));
    }

    /// Returns the proxy that is restarted with it, if one is.
    fn put_old_map_back(&mut self, world: &mut World, proxy: usize) -> Option<usize> {
        let old = world.random.choice(&self.old_maps)?.clone();
        let restarts = world.random.bool();
        announce(
            world,
            "old maps put back",
            format!("{:.40}, restart: {restarts}", String::from_utf8_lossy(&old).replace('\n', "")),
        );
        self.has_spoilt_map = true;
        if restarts {
            world.machines[proxy].write(MAP_PATH.as_ref(), old.clone());
        }
        world.store_map(old);
        restarts.then_some(proxy)
    }

    /// Ends the faults whose time has come by `now`.
    pub fn end(&mut self, shared: &Shared, proxies: &mut [Option<Proxy>], now: u64) {
        for (_, end) in self.ends.extract_if(.., |(at, _)| *at <= now) {
            let mut world = shared.lock();
            world.note(format!("{end:?}"));
            match end {
                End::StartNode(at) => {
                    world.nodes[at].0 = Power::On;
                    world.nodes[at].1.restart(now);
                }
                End::ResumeNode(at) => world.nodes[at].0 = Power::On,
                End::FreeDisk(at) => world.nodes[at].1.is_full = false,
                End::FreeProxyDisk(at) => world.machines[at].is_full = false,
                End::Mend(proxy, peer) => drop(world.network.cuts.remove(&(proxy, peer))),
                End::CalmNetwork => world.network.trouble = 0.0,
                End::StartProxy(at) => {
                    drop(world);
                    proxies[at] = Some(Proxy::start(shared, at));
                }
            }
        }
    }

    pub fn are_over(&self) -> bool {
        self.ends.is_empty()
    }
}
