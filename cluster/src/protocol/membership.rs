//! Who may act: which nodes count, when the catalogue is known, and which sidecar may create or delete.

use sectional_core::{NodeId, Refusal};
use serde::{Deserialize, Serialize};

use super::record::Ticket;

/// A process rounds its first ticket up to a multiple of this. So even if the store has lost its
/// counter, that ticket outranks those of changes that only a node which is down has.
const TICKETS_IN_A_TERM: Ticket = 1 << 20;

/// What the map's store knows of the catalogue. Its size does not grow with the number of databases.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Head {
    /// The last ticket that was drawn.
    pub drawn: Ticket,
    /// The last change that reached a node.
    pub latest: Ticket,
    /// The last change that reached a majority of the nodes.
    pub durable: Ticket,
    /// The proxy whose turn it is to change the catalogue.
    pub holder: Option<String>,
}

/// The next ticket: higher than both the store's counter (`drawn`) and the highest on the nodes (`seen`).
pub fn next_ticket(drawn: Ticket, seen: Ticket, is_first: bool) -> Ticket {
    let next = drawn.max(seen) + 1;
    if is_first { next.next_multiple_of(TICKETS_IN_A_TERM) } else { next }
}

pub fn is_majority(count: usize, of: usize) -> bool {
    count > of / 2
}

/// The result of reading every node's book once.
#[derive(Debug, Clone, Copy, Default)]
pub struct Heard {
    pub nodes: usize,
    pub answered: usize,
    /// How many of the nodes that answered are not blank.
    pub with_records: usize,
    /// The highest ticket of any known record. A node is given a record only after all earlier
    /// ones, so having this ticket means having the earlier changes too.
    pub seen: Ticket,
}

impl Heard {
    /// Whether at least half of the nodes answered. Every majority then includes one that answered.
    pub fn is_half(&self) -> bool {
        2 * self.answered >= self.nodes
    }

    /// Whether the reading is sure to include every acknowledged change. `founded` says that the
    /// map has had a catalogue.
    pub fn is_complete(&self, head: Option<&Head>, founded: bool) -> bool {
        let majority = |count| is_majority(count, self.nodes);
        match head {
            _ if self.answered == 0 => false,
            _ if self.answered == self.nodes => true,
            Some(head) => self.seen >= head.latest || (self.seen >= head.durable && majority(self.answered)),
            None if self.with_records == 0 => !founded || majority(self.answered),
            None => majority(self.with_records),
        }
    }
}

/// Why a sidecar may not create or delete anything.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Powerless {
    #[error("The map cannot be changed now: etcd is not reachable")]
    NoLease,
    #[error(
        "This sidecar's map (version {ours}) is older than the one on the nodes (version {theirs}). \
         Rebuild it with `sectional map recover`."
    )]
    OlderMap { ours: u64, theirs: u64 },
    #[error(
        "The database is in groups, and the map has none. Put its `groups` back, as `sectional map recover` shows them."
    )]
    NoGroups,
    #[error("Too few nodes answer to tell which databases exist, and who may read them.")]
    Unheard,
    #[error(
        "The nodes do not accept the sidecar as a server admin, so it cannot check their copies. \
         Check SECTIONAL_COUCH_USER and SECTIONAL_COUCH_PASSWORD, or its --login-file."
    )]
    LoginRefused,
    #[error("The nodes do not let the sidecar read its catalogue. `sectional status` has their answers.")]
    Unreadable,
    #[error("{}", Refusal::looping().reason)]
    Loop,
}

impl From<Powerless> for Refusal {
    fn from(why: Powerless) -> Refusal {
        if why == Powerless::Loop { Refusal::looping() } else { Refusal::unavailable(why.to_string()) }
    }
}

/// The facts that decide whether a sidecar has authority.
#[derive(Debug, Clone, Copy)]
pub struct Credentials {
    pub has_lease: bool,
    /// The version of our map and that of the nodes' map, if theirs is the later one.
    pub overtaken: Option<(u64, u64)>,
    pub knows_catalogue: bool,
}

/// Whether a sidecar may create and delete copies, and change records.
pub fn authority(held: Credentials) -> Result<(), Powerless> {
    match held {
        Credentials { has_lease: false, .. } => Err(Powerless::NoLease),
        Credentials { overtaken: Some((ours, theirs)), .. } => Err(Powerless::OlderMap { ours, theirs }),
        Credentials { knows_catalogue: false, .. } => Err(Powerless::Unheard),
        _ => Ok(()),
    }
}

/// A sidecar's heartbeat, as the nodes store it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Beat {
    format: u32,
    /// The sidecar's host and map.
    pub place: String,
    /// Tells this run of the sidecar from every other.
    pub run: String,
    /// For how many beats the sidecar has served without a break.
    pub count: u64,
    has_etcd: bool,
    pub has_stopped: bool,
}

impl Beat {
    pub fn first(place: String, run: String, has_etcd: bool) -> Beat {
        Beat { format: 1, place, run, count: 0, has_etcd, has_stopped: false }
    }

    /// Whether the sidecars cannot both serve.
    pub fn is_rival(&self, other: &Beat) -> bool {
        other.run != self.run && !other.has_stopped && !(self.has_etcd && other.has_etcd)
    }

    /// Whether this shows that the sidecar of an earlier beat has run since.
    pub fn follows(&self, earlier: &Beat) -> bool {
        self.run == earlier.run && self.count > earlier.count
    }

    /// Of two rivals that both run, one without etcd stops, and of two such the newcomer.
    pub fn gives_way_to(&self, other: &Beat) -> bool {
        self.is_rival(other)
            && !self.has_etcd
            && (other.has_etcd || (other.count + 1, &other.run) > (self.count, &self.run))
    }
}

/// Why a server that answers is not used as a node.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Unfit {
    #[error("it is the same server as node {0}")]
    SameServer(NodeId),
    #[error(
        "it has the data of node {0}, whose own address leads to another server; correct the URLs in the map"
    )]
    Misplaced(NodeId),
    #[error("it has the data of node {0}, which must answer to show that the two are different servers")]
    Unproven(NodeId),
    #[error("it is a member of a CouchDB cluster of {0} nodes, and a node must stand alone")]
    Clustered(usize),
}

/// A server says that it is some node of the map. This is what was found at that node's own address.
#[derive(Debug, Clone, PartialEq)]
pub enum Namesake {
    NotInMap,
    Silent,
    /// What was written through one address can be read through the other, so both lead to one server.
    SeesOurWrite,
    /// The address leads to another server, which has this name stored on it.
    Named(Option<NodeId>),
}

/// Whether a server that has the name `stored` may be given another. It may if the map has no node
/// of that name, or if that node is shown to be another server, so that this one is its clone.
pub fn may_rename(stored: &NodeId, namesake: &Namesake) -> Result<(), Unfit> {
    match namesake {
        Namesake::NotInMap => Ok(()),
        Namesake::Named(Some(name)) if name == stored => Ok(()),
        Namesake::Named(_) => Err(Unfit::Misplaced(stored.clone())),
        Namesake::Silent => Err(Unfit::Unproven(stored.clone())),
        Namesake::SeesOurWrite => Err(Unfit::SameServer(stored.clone())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_blank_or_restored_node_alone_does_not_speak_for_the_catalogue() {
        let head = Head { drawn: 9, latest: 9, durable: 9, holder: None };
        let heard = |answered, with_records, seen| Heard { nodes: 3, answered, with_records, seen };
        assert!(heard(1, 1, 9).is_complete(Some(&head), true));
        assert!(!heard(1, 0, 0).is_complete(Some(&head), true));
        assert!(!heard(2, 2, 8).is_complete(Some(&head), true));
        assert!(heard(3, 3, 8).is_complete(Some(&head), true));
        assert!(!heard(1, 0, 0).is_complete(None, true));
        assert!(!heard(2, 1, 8).is_complete(None, true));
        assert!(heard(2, 2, 8).is_complete(None, true));
    }

    #[test]
    fn a_change_that_only_a_lost_node_had_does_not_stop_the_majority() {
        let head = Head { drawn: 9, latest: 9, durable: 8, holder: None };
        assert!(Heard { nodes: 3, answered: 2, with_records: 2, seen: 8 }.is_complete(Some(&head), true));
    }

    #[test]
    fn tickets_rise_past_a_counter_that_went_back() {
        assert_eq!(next_ticket(3, 70, false), 71);
        assert_eq!(next_ticket(0, TICKETS_IN_A_TERM + 4, true), 2 * TICKETS_IN_A_TERM);
    }

    #[test]
    fn an_older_map_or_a_lost_lease_gives_no_authority() {
        let held = Credentials { has_lease: true, overtaken: None, knows_catalogue: true };
        assert_eq!(authority(held), Ok(()));
        assert_eq!(authority(Credentials { has_lease: false, ..held }), Err(Powerless::NoLease));
        let older = authority(Credentials { overtaken: Some((3, 5)), ..held });
        assert_eq!(older, Err(Powerless::OlderMap { ours: 3, theirs: 5 }));
    }

    #[test]
    fn of_two_rivals_the_newcomer_without_etcd_stops() {
        let beat =
            |run: &str, count, has_etcd| Beat { count, ..Beat::first(run.into(), run.into(), has_etcd) };
        let stops = |a: Beat, b: Beat| [a.gives_way_to(&b), b.gives_way_to(&a)];
        assert_eq!(stops(beat("a", 90, false), beat("b", 3, false)), [false, true]);
        assert_eq!(stops(beat("a", 90, false), beat("b", 3, true)), [true, false]);
        assert_eq!(stops(beat("a", 90, true), beat("b", 3, true)), [false, false]);
        assert!(!beat("b", 3, false).is_rival(&Beat { has_stopped: true, ..beat("a", 90, false) }));
    }

    #[test]
    fn a_server_is_renamed_only_when_it_is_shown_to_be_a_clone() {
        let a: NodeId = "a".parse().unwrap();
        assert_eq!(may_rename(&a, &Namesake::Named(Some(a.clone()))), Ok(()));
        for namesake in [Namesake::Silent, Namesake::SeesOurWrite, Namesake::Named("b".parse().ok())] {
            assert!(may_rename(&a, &namesake).is_err(), "{namesake:?}");
        }
    }
}
