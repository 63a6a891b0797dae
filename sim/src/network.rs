//! The transport of the simulation. It loses, delays and doubles requests.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::header::{AUTHORIZATION, CONTENT_LENGTH};
use hyper::{Method, Request, Response, Uri};
use sectional_cluster::Fault;
use sectional_cluster::client::{Body, ReplyBody, Sending, Transport};
use serde_json::Value;
use tokio::sync::oneshot;
use tokio::time::sleep;

use crate::model::User;
use crate::world::{Power, Shared, World, node_number};

/// The longest that a request is on its way. The sidecar allows for 5 s, and a lease lasts as long.
const LATEST: u64 = 12_000;
/// How long a request outlives the sidecar that sent it.
const ORPHANED: u64 = 100;
/// A sidecar that runs delivers its own requests. The world does it after this much more time.
const OVERDUE: u64 = 60;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Peer {
    Node(usize),
    Etcd,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Fate {
    Ordinary,
    Lost,
    ReplyLost,
    Doubled,
}

type Outcome = Result<(u16, Value), Fault>;

struct Packet {
    from: usize,
    to: Peer,
    user: User,
    method: Method,
    target: String,
    body: Bytes,
    fate: Fate,
    due: u64,
    reply: oneshot::Sender<Outcome>,
}

impl Packet {
    /// Whether it has all of these words in its sender, addressee, method and target.
    fn matches(&self, words: &str) -> bool {
        let label = format!("p{} {:?} {} {}", self.from, self.to, self.method, self.target);
        words.split(' ').all(|word| label.contains(word))
    }
}

#[derive(Default)]
pub struct Network {
    packets: BTreeMap<u64, Packet>,
    sent: u64,
    /// The ways from proxies that are cut.
    pub cuts: BTreeSet<(usize, Peer)>,
    /// The share of requests that meet a fault.
    pub trouble: f64,
    /// Requests with these words stay on their way, whatever becomes of their sender.
    pub holds: Vec<String>,
}

impl Network {
    fn is_held(&self, packet: &Packet) -> bool {
        self.holds.iter().any(|words| packet.matches(words))
    }

    #[cfg(test)]
    pub fn has_on_its_way(&self, words: &str) -> bool {
        self.packets.values().any(|packet| packet.matches(words))
    }
}

impl World {
    /// Puts a request on its way, and returns its number and how long it takes.
    fn post(&mut self, mut packet: Packet) -> (u64, u64) {
        let mut delay = self.random.u64(1..4);
        if self.random.f64() < self.network.trouble {
            let what = match self.random.u8(..5) {
                0 => ("lost requests", Fate::Lost),
                1 => ("lost replies", Fate::ReplyLost),
                2 if packet.to != Peer::Etcd => ("doubled requests", Fate::Doubled),
                _ => {
                    delay = self.random.u64(1..LATEST) >> self.random.u8(..6);
                    ("late requests", Fate::Ordinary)
                }
            };
            self.count(what.0);
            packet.fate = what.1;
        }
        packet.due = self.now + delay;
        self.network.sent += 1;
        self.network.packets.insert(self.network.sent, packet);
        (self.network.sent, delay)
    }

    fn deliver(&mut self, number: u64) {
        let waits = |packet: &Packet| {
            self.network.is_held(packet)
                || matches!(packet.to, Peer::Node(at) if self.nodes[at].0 == Power::Paused)
        };
        if self.network.packets.get(&number).is_none_or(waits) {
            return;
        }
        let Some(packet) = self.network.packets.remove(&number) else { return };
        let is_off = matches!(packet.to, Peer::Node(at) if self.nodes[at].0 == Power::Off);
        let lost = || Err(Fault::Lost("the connection broke".into()));
        let outcome = match packet.fate {
            _ if is_off || self.network.cuts.contains(&(packet.from, packet.to)) => lost(),
            Fate::Lost => lost(),
            Fate::Ordinary => Ok(self.carry_out(&packet)),
            Fate::ReplyLost => {
                self.carry_out(&packet);
                lost()
            }
            Fate::Doubled => {
                let first = self.carry_out(&packet);
                self.carry_out(&packet);
                Ok(first)
            }
        };
        let _ = packet.reply.send(outcome);
    }

    fn carry_out(&mut self, Packet { from, to, user, method, target, body, .. }: &Packet) -> (u16, Value) {
        self.count("requests");
        self.digest = self.digest.rotate_left(5) ^ sectional_core::hash(target) ^ self.now as u32;
        let answer = match (to, &mut self.etcd) {
            (Peer::Node(at), _) => {
                if method == Method::DELETE && !target[1..].contains('/') {
                    self.check_deletion(*at, &target[1..]);
                }
                self.checker.may_have_lost |= method == Method::DELETE || target.ends_with("/_purge");
                self.nodes[*at].1.answer(*user, method.as_str(), target, body, self.now)
            }
            (Peer::Etcd, Some(etcd)) => etcd.answer(target, body, self.now),
            (Peer::Etcd, None) => (404, Value::Null),
        };
        if target != "/" && (*to != Peer::Etcd || target.ends_with("txn")) {
            tracing::trace!(
                "p{from} {to:?} {method} {target} {:.400} => {} {:.400}",
                String::from_utf8_lossy(body),
                answer.0,
                answer.1.to_string()
            );
        }
        answer
    }

    /// Delivers what was sent by sidecars that have stopped, or to nodes that were paused.
    pub fn deliver_overdue(&mut self) {
        let overdue = self.network.packets.iter().filter(|(_, packet)| packet.due + OVERDUE <= self.now);
        Vec::from_iter(overdue.map(|(number, _)| *number))
            .into_iter()
            .for_each(|number| self.deliver(number));
        // A connection to a paused node breaks in the end, and the node then drops its request.
        let Network { packets, holds, .. } = &mut self.network;
        packets.retain(|_, packet| self.now < packet.due + LATEST || !holds.is_empty());
    }

    /// Closes the connections of a sidecar that has crashed.
    pub fn close_connections(&mut self, proxy: usize) {
        let is_soon = |packet: &Packet| {
            packet.due <= self.now + ORPHANED
                && !matches!(packet.to, Peer::Node(at) if self.nodes[at].0 == Power::Paused)
        };
        let Network { packets, holds, .. } = &mut self.network;
        packets.retain(|_, packet| packet.from != proxy || is_soon(packet) || !holds.is_empty());
    }

    /// Drops what is on its way to a node that has crashed.
    pub fn reset_connections(&mut self, node: usize) {
        self.network.packets.retain(|_, packet| packet.to != Peer::Node(node));
    }
}

/// One proxy's way to the others.
pub struct Wire(pub Shared, pub usize);

impl Transport for Wire {
    fn send(&self, request: Request<Body>) -> Sending {
        let (world, from) = (self.0.clone(), self.1);
        Box::pin(async move {
            let (head, body) = request.into_parts();
            let (to, target) = addressee(&head.uri);
            let user = if head.headers.contains_key(AUTHORIZATION) { User::Admin } else { User::Anonymous };
            let (body, (reply, outcome)) = (body.collect().await?.to_bytes(), oneshot::channel());
            let packet = Packet {
                from,
                to,
                user,
                method: head.method,
                target,
                body,
                fate: Fate::Ordinary,
                due: 0,
                reply,
            };
            let posted = {
                let mut world = world.lock();
                let is_off = matches!(to, Peer::Node(at) if world.nodes[at].0 == Power::Off);
                let is_cut = world.network.cuts.contains(&(from, to));
                if is_off || is_cut { Err(if is_cut { 2000 } else { 1 }) } else { Ok(world.post(packet)) }
            };
            sleep(Duration::from_millis(posted.map_or_else(|wait| wait, |(_, delay)| delay))).await;
            let (number, _) = posted.map_err(|_| Fault::Unreachable("no connection".into()))?;
            world.lock().deliver(number);
            response(outcome.await.map_err(|_| Fault::Lost("the connection was reset".into()))??)
        })
    }
}

/// Reads the nodes' disks at once, and meets no fault. It is the checker's way to them.
pub struct Inspector(pub Shared);

impl Transport for Inspector {
    fn send(&self, request: Request<Body>) -> Sending {
        let answer = match addressee(request.uri()) {
            (Peer::Node(at), target) => self.0.lock().nodes[at].1.answer(User::Admin, "GET", &target, b"", 0),
            (Peer::Etcd, _) => (404, Value::Null),
        };
        Box::pin(async { response(answer) })
    }
}

fn addressee(uri: &Uri) -> (Peer, String) {
    let node = uri.host().and_then(node_number);
    (node.map_or(Peer::Etcd, Peer::Node), uri.path_and_query().map_or("/", |target| target.as_str()).into())
}

fn response((status, body): (u16, Value)) -> Result<Response<ReplyBody>, Fault> {
    let mut text = serde_json::to_vec(&body).unwrap_or_default();
    text.push(b'\n');
    let response = Response::builder().status(status).header(CONTENT_LENGTH, text.len());
    response.body(reply_body(text)).map_err(Fault::garbage)
}

pub fn reply_body(bytes: impl Into<Bytes>) -> ReplyBody {
    Full::new(bytes.into()).map_err(|never| match never {}).boxed()
}
