//! Keeping the mirror, and every node's catalogue, up to date.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::handle::{Catalogue, GRACE};
use crate::Fault;
use crate::nodes::topology::Topology;
use crate::process::workers::Workers;
use crate::protocol::membership::{Head, Heard, Powerless};
use crate::protocol::record::Ticket;
use crate::record::map_store::POLL;

/// How often the nodes are read when the store announces nothing.
const EVERY: Duration = Duration::from_secs(1);
/// How often the nodes are read while the catalogue is not known, or a node that is up is not admitted.
const WHILE_UNSURE: Duration = Duration::from_millis(200);
/// How often it is logged that the nodes have a newer map.
const REPORT_EVERY: Duration = Duration::from_secs(30);

struct Follower {
    catalogue: Arc<Catalogue>,
    read_at: Instant,
    /// The newest change that the store had announced when the nodes were last read.
    latest: Ticket,
    /// The topology whose map was last offered to the nodes.
    recorded: Weak<Topology>,
    has_raised_format: bool,
    /// Whether the store's head could not be read the last time.
    head_fails: bool,
    /// The store's news when the head was last read, unless a turn was running then.
    news: Option<u64>,
    overtaken_since: Option<Instant>,
}

/// Reads the catalogue once, and goes on following it.
pub(super) async fn start(catalogue: &Arc<Catalogue>, workers: &Workers) {
    let mut follower = Follower {
        catalogue: catalogue.clone(),
        read_at: Instant::now(),
        latest: 0,
        recorded: Weak::new(),
        has_raised_format: false,
        head_fails: false,
        news: None,
        overtaken_since: None,
    };
    follower.step(true).await;
    workers.start("catalogue", |worker| async move {
        loop {
            worker.stepped(follower.catalogue.authority());
            sleep(POLL).await;
            follower.step(false).await;
        }
    });
}

/// Why this proxy can keep no catalogue on a server, if the fault says so.
fn refusal_in(fault: &Fault) -> Option<Powerless> {
    match fault.status() {
        Some(401 | 403) => Some(Powerless::LoginRefused),
        Some(508) => Some(Powerless::Loop),
        _ => (matches!(fault, Fault::Garbage(_)) || !fault.is_transient()).then_some(Powerless::Unreadable),
    }
}

impl Follower {
    async fn step(&mut self, is_first: bool) {
        let catalogue = self.catalogue.clone();
        let ((topology, books), tenure) = (catalogue.books(), catalogue.maps.tenure());
        let certainty = *catalogue.certainty.lock();
        let is_unsure =
            !certainty.known || books.iter().any(|book| topology.is_up(&book.node) && book.run().is_none());
        let every = if is_unsure && certainty.refused.is_none() { WHILE_UNSURE } else { EVERY };
        let has_new_tenure = tenure != certainty.tenure && !self.head_fails;
        let is_due = is_first || has_new_tenure || self.read_at.elapsed() >= every;
        // Only this process writes a file's head, so only etcd's head is read between readings.
        if is_due
            || (catalogue.maps.is_shared() && tenure.is_some() && catalogue.maps.has_news(&mut self.news))
        {
            match tenure {
                Some(_) => self.follow_head(tenure, is_due).await,
                None => self.catch_up(None, None, is_first).await,
            }
        }
        let ticket = self.latest.max(catalogue.mirror(|mirror| mirror.seen));
        catalogue.apply_pauses();
        if catalogue.maps.is_shared() {
            let stragglers = catalogue.stragglers();
            catalogue.maps.announce(|own| (own.ticket, own.stragglers) = (ticket, stragglers));
        }
        if catalogue.authority().is_ok() && !std::mem::replace(&mut self.has_raised_format, true) {
            let raised = catalogue.maps.raise_format().await;
            raised.unwrap_or_else(|error| tracing::warn!(%error, "the map keeps its old format"));
        }
        self.spread().await;
        self.report_older_map();
    }

    async fn follow_head(&mut self, tenure: Option<u64>, is_due: bool) {
        let catalogue = self.catalogue.clone();
        let loaded = catalogue.load_head().await;
        if !loaded.as_ref().is_ok_and(|(head, _)| head.as_ref().is_none_or(|head| head.holder.is_none())) {
            self.news = None;
        }
        let failed_before = std::mem::replace(&mut self.head_fails, loaded.is_err());
        let (head, revision) = match loaded {
            Ok(loaded) => loaded,
            Err(_) if failed_before && !is_due => return,
            Err(error) => {
                if !failed_before {
                    tracing::warn!(%error, "the catalogue's last tickets cannot be read from the map's store");
                }
                return self.catch_up(None, None, false).await;
            }
        };
        // Releases the head if it names this proxy while no turn is running. A turn that was dropped, or
        // whose end was lost, would otherwise keep the other proxies waiting.
        if let Some(head) = head.as_ref().filter(|head| head.holder.as_ref() == Some(&catalogue.maps.id))
            && let Ok(_idle) = catalogue.turn.try_lock()
        {
            let _ = catalogue.swap_head(revision, &Head { holder: None, ..head.clone() }, false).await;
        }
        let head = head.filter(|head| head.latest > 0);
        let is_news = head
            .as_ref()
            .is_some_and(|head| head.latest > self.latest.max(catalogue.mirror(|mirror| mirror.seen)));
        if is_due || is_news {
            self.catch_up(tenure, head, !catalogue.is_known()).await;
        }
    }

    /// Reads the nodes, and decides whether the mirror now has all that `head` says there is.
    async fn catch_up(&mut self, tenure: Option<u64>, head: Option<Head>, waits_for_all: bool) {
        let catalogue = &self.catalogue;
        let (was_known, founded) = (catalogue.is_known(), catalogue.nodes.topology().map.basis.is_some());
        let is_complete = |heard: &Heard| {
            heard.is_complete(head.as_ref(), founded)
                || (was_known && head.as_ref().is_none_or(|head| heard.seen >= head.latest))
        };
        let grace =
            if waits_for_all || !catalogue.certainty.lock().heard_half { GRACE } else { Duration::ZERO };
        let heard = catalogue.read(is_complete, grace).await;
        let faults: Vec<Option<Fault>> = catalogue.books().1.iter().map(|book| book.fault()).collect();
        let before = {
            let certainty = &mut *catalogue.certainty.lock();
            let before = *certainty;
            certainty.known = is_complete(&heard);
            certainty.refused =
                faults.iter().flatten().find_map(refusal_in).filter(|_| !faults.contains(&None));
            certainty.tenure = tenure;
            before
        };
        if is_complete(&heard) {
            catalogue.note_complete(heard.seen);
        }
        // After a missed change or a break in the lease, other proxies may have changed things without
        // waiting for this one, so every copy is checked again.
        if was_known && (!is_complete(&heard) || (before.tenure.is_some() && before.tenure != tenure)) {
            catalogue.nodes.distrust_all();
        }
        if catalogue.certainty.lock().refused.is_some() && before.refused.is_none() {
            let fault =
                faults.iter().flatten().find(|fault| refusal_in(fault).is_some()).map(Fault::to_string);
            tracing::error!(
                fault,
                "the nodes do not let the sidecar keep its catalogue, so no database is served"
            );
        }
        (self.read_at, self.latest) = (Instant::now(), head.map_or(self.latest, |head| head.latest));
        catalogue.changed.send_replace(());
    }

    /// Gives the nodes this proxy's map, and whatever else they lack.
    async fn spread(&mut self) {
        let (topology, books) = self.catalogue.books();
        let may_record = self.catalogue.authority().is_ok() && self.catalogue.certainty.lock().heard_half;
        // The map is recorded only once for each topology. Proxies that reach the nodes by different
        // addresses have different maps, and would keep overwriting each other's.
        if may_record && !self.recorded.ptr_eq(&Arc::downgrade(&topology)) {
            self.recorded = Arc::downgrade(&topology);
            self.catalogue.record_map().await;
        }
        if self.read_at.elapsed() < POLL {
            for book in books.into_iter().filter(|book| book.lacks_something()) {
                tokio::spawn(async move { book.fill().await });
            }
        }
    }

    fn report_older_map(&mut self) {
        let Some(newer) = self.catalogue.newer_map() else { return self.overtaken_since = None };
        let since = *self.overtaken_since.get_or_insert_with(Instant::now);
        if !self.catalogue.maps.is_shared() && since.elapsed() < POLL || since.elapsed() > REPORT_EVERY {
            let (ours, theirs) = (self.catalogue.nodes.topology().map.version, newer.version);
            tracing::error!(
                ours,
                theirs,
                "the nodes have a newer map, so nothing is created or deleted; see `sectional map recover`"
            );
            self.overtaken_since = Some(Instant::now() - POLL);
        }
    }
}
