//! Whether a node answers, and whether work queues up on it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::time::Duration;

use hyper::HeaderMap;
use hyper::header::HeaderValue;
use parking_lot::Mutex;
use sectional_core::host_state::VOUCH_FOR;
use sectional_core::pace::ReadPace;
use serde_json::Value;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep};

use super::contact::{Contact, Contacts};
use super::kind::Kind;
use super::own_login::{Lockout, OwnLogin};
use super::settings::NodeSettings;
use crate::protocol::copy_state::Standing;
use crate::protocol::membership::Unfit;

/// While a read waits for a node, the node is probed after the first of these silences. It counts as stalled
/// if the second silence follows.
const SILENCES: [Duration; 2] = [Duration::from_millis(40), Duration::from_millis(80)];

/// How fast the node has answered probes, which tells whether it is busy.
struct Pace {
    fastest: Duration,
    /// One bit for each of the last eight probes, set if that probe was slow.
    slow: u8,
    is_busy: bool,
}

/// How far an operator has taken a node out of use.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Pause {
    #[default]
    None,
    /// The node still gets every write, but is read only where no other copy can answer.
    Leaving,
    /// The node counts as down. Replies that have begun are still read.
    Out,
}

/// What this proxy knows of one node: whether it is usable, how busy it is, and its kind and settings.
pub struct Health {
    /// Whether the node fails to answer, or is unfit to be a member (see `Unfit`).
    down: watch::Sender<bool>,
    pause: Mutex<Pause>,
    /// When the node last went out of use with no `Pause::Leaving` before.
    went_out: Mutex<Option<Instant>>,
    /// Rises with everything that the node sends. A busy node is slow, and a frozen one is silent.
    signs_of_life: AtomicU64,
    /// The value of `signs_of_life` when the node was last found to have stalled.
    stalled_at: AtomicU64,
    /// Asks for a probe ahead of its time.
    pub(crate) probe_now: Notify,
    /// How long the node takes to read a single document.
    pub read_pace: ReadPace,
    pub(crate) contacts: Contacts,
    /// Why the node does not answer, and why it is unfit for use even if it does.
    problems: Mutex<(Option<String>, Option<Unfit>)>,
    /// The node's kind, and whether it is another Sectional.
    identity: Mutex<Option<(Kind, bool)>>,
    /// CouchDB's version.
    version: Mutex<Option<[u32; 3]>>,
    pace: Mutex<Pace>,
    runs_quickjs: AtomicBool,
    /// The major number of the node's ICU, or 0 while that is unknown.
    icu: AtomicU32,
    /// The settings, and when they were asked for.
    settings: Mutex<Option<(Arc<NodeSettings>, Instant)>>,
    /// The `Server` header of the node's replies.
    pub(crate) product: Mutex<Option<HeaderValue>>,
    pub(crate) own_login: OwnLogin,
    /// Whether the sidecar's login has passed, and turned out not to be a server admin's.
    pub(crate) lacks_admin: AtomicBool,
}

impl Default for Health {
    fn default() -> Health {
        Health {
            down: watch::Sender::new(false),
            pause: Mutex::default(),
            went_out: Mutex::default(),
            signs_of_life: AtomicU64::new(0),
            stalled_at: AtomicU64::new(u64::MAX),
            probe_now: Notify::new(),
            read_pace: ReadPace::default(),
            contacts: Contacts::default(),
            problems: Mutex::default(),
            identity: Mutex::new(None),
            version: Mutex::new(None),
            pace: Mutex::new(Pace { fastest: Duration::MAX, slow: 0, is_busy: false }),
            runs_quickjs: AtomicBool::new(false),
            icu: AtomicU32::new(0),
            settings: Mutex::new(None),
            product: Mutex::new(None),
            own_login: OwnLogin::default(),
            lacks_admin: AtomicBool::new(false),
        }
    }
}

impl Health {
    /// For a node on which the sidecar logs in with these headers.
    pub(crate) fn with_login(login: &Arc<HeaderMap>) -> Health {
        Health { own_login: OwnLogin::new(login), ..Health::default() }
    }

    /// Whether the node must not be used: it has failed, or an operator has taken it out.
    pub fn is_down(&self) -> bool {
        self.has_failed() || *self.pause.lock() == Pause::Out
    }

    pub(crate) fn has_failed(&self) -> bool {
        *self.down.borrow()
    }

    pub(crate) fn is_paused(&self) -> bool {
        *self.pause.lock() != Pause::None
    }

    pub(crate) fn set_pause(&self, pause: Pause) {
        let mut present = self.pause.lock();
        // A node that comes back has missed writes and settings, like one that was down.
        if pause != Pause::Out && *present == Pause::Out {
            self.contacts.end(true);
        }
        if pause == Pause::Out && *present == Pause::None {
            *self.went_out.lock() = Some(Instant::now());
        }
        *present = pause;
    }

    /// Until when nginx may read from a node that counts as down though it answers, if that is still so. It happens
    /// when a paused node has stood in for a failed one, and that one returns.
    pub fn is_read_until(&self) -> Option<Instant> {
        self.went_out.lock().map(|at| at + VOUCH_FOR).filter(|until| *until > Instant::now())
    }

    pub(crate) fn contact(&self) -> Contact {
        self.contacts.present().0
    }

    /// How far the node may be used.
    pub(crate) fn standing(&self) -> Standing {
        let pause = *self.pause.lock();
        match pause {
            _ if self.has_failed() => Standing::Down,
            Pause::Out => Standing::Down,
            Pause::Leaving => Standing::Leaving,
            Pause::None => self.contacts.present().1,
        }
    }

    /// Whether the node has no CPU to spare. Fewer and larger requests then get more out of it.
    pub fn is_busy(&self) -> bool {
        self.pace.lock().is_busy
    }

    pub(crate) fn note_probe(&self, took: Duration) {
        let mut pace = self.pace.lock();
        // The best time creeps up, in case the way to the node has become longer.
        pace.fastest = took.min(pace.fastest.saturating_add(Duration::from_micros(5)));
        pace.slow = pace.slow << 1 | u8::from(took > 2 * pace.fastest + Duration::from_millis(2));
        // It takes two slow probes to become busy and only one to stay so. Batching relieves the node, and
        // would otherwise turn itself off at once.
        pace.is_busy = pace.slow.count_ones() >= if pace.is_busy { 1 } else { 2 };
    }

    /// The node's kind, or `None` until the node has identified itself.
    pub fn kind(&self) -> Option<Kind> {
        self.identity.lock().map(|(kind, _)| kind)
    }

    /// Whether the node is itself a Sectional proxy.
    pub fn is_proxy(&self) -> bool {
        self.identity.lock().is_some_and(|(_, proxy)| proxy)
    }

    /// The major, minor and patch version that the node reports.
    pub fn version(&self) -> Option<[u32; 3]> {
        *self.version.lock()
    }

    /// Whether the node reads `keys` with one key as `key`, which CouchDB does from 3.4.
    pub fn takes_one_key_as_key(&self) -> bool {
        self.kind() == Some(Kind::CouchDb) && self.version() >= Some([3, 4, 0])
    }

    /// Whether the node closes a database whose file is unread for a minute, as CouchDB does before 3.5.
    pub(crate) fn closes_idle_databases(&self) -> bool {
        self.kind() == Some(Kind::CouchDb) && self.version() < Some([3, 5, 0])
    }

    /// How many connections the node takes at once.
    pub fn max_connections(&self) -> usize {
        let usual = if self.version() >= Some([3, 5, 0]) { 65_536 } else { 2048 };
        self.settings().and_then(|settings| settings.max_connections).unwrap_or(usual)
    }

    /// Whether the node locks an account after failed logins, which CouchDB does from 3.4.
    pub fn locks_out(&self) -> bool {
        self.kind().is_some() && self.lockout().is_some()
    }

    /// How failed logins lock an account on this node, if they do. While the node's kind or settings are
    /// unknown, CouchDB's default lockout is assumed.
    pub(crate) fn lockout(&self) -> Option<Lockout> {
        let can = self.kind().is_none_or(|kind| kind == Kind::CouchDb && self.version() >= Some([3, 4, 0]));
        if can { self.settings().map_or(Some(Lockout::USUAL), |settings| settings.lockout) } else { None }
    }

    /// Whether the node runs JavaScript in QuickJS, as the sidecar does.
    pub fn runs_quickjs(&self) -> bool {
        self.runs_quickjs.load(Ordering::Relaxed)
    }

    /// The release of ICU by which the node sorts strings, such as 72, if the node has told it.
    pub fn icu(&self) -> Option<u32> {
        Some(self.icu.load(Ordering::Relaxed)).filter(|release| *release > 0)
    }

    pub(crate) fn set_icu(&self, release: Option<u32>) {
        self.icu.store(release.unwrap_or(0), Ordering::Relaxed);
    }

    /// Whether the node has CouchDB's `_config`. PouchDB and another Sectional do not.
    pub(crate) fn has_config(&self) -> bool {
        *self.identity.lock() == Some((Kind::CouchDb, false))
    }

    /// The node's settings, if they could be read. They are a few seconds old at most.
    pub(crate) fn settings(&self) -> Option<Arc<NodeSettings>> {
        self.settings.lock().as_ref().map(|(settings, _)| settings.clone())
    }

    /// Notes settings that were asked for at `asked`, unless a later reading has overtaken them.
    pub(crate) fn set_settings(&self, settings: NodeSettings, asked: Instant) {
        let mut known = self.settings.lock();
        if known.as_ref().is_none_or(|(_, before)| *before <= asked) {
            *known = Some((Arc::new(settings), asked));
        }
    }

    pub(crate) fn identify(&self, welcome: &Value) {
        let has_quickjs = welcome["features"].as_array().is_some_and(|all| all.contains(&"quickjs".into()));
        self.runs_quickjs.store(has_quickjs, Ordering::Relaxed);
        let mut numbers = welcome["version"]
            .as_str()
            .unwrap_or_default()
            .split(['.', '-'])
            .map_while(|part| part.parse().ok());
        *self.version.lock() =
            numbers.next().zip(numbers.next()).map(|(a, b)| [a, b, numbers.next().unwrap_or(0)]);
        *self.identity.lock() = Some((Kind::of(welcome), welcome.get("sectional").is_some()));
    }

    pub(crate) fn set_down(&self, down: bool) {
        self.down.send_if_modified(|was| {
            if down && !*was {
                self.contacts.end(true);
            }
            std::mem::replace(was, down) != down
        });
    }

    /// Why the node counts as down.
    pub(crate) fn problem(&self) -> Option<String> {
        let (silent, unfit) = &*self.problems.lock();
        silent.clone().or(unfit.as_ref().map(Unfit::to_string))
    }

    /// Whether the last probe found the node down.
    pub(crate) fn is_silent(&self) -> bool {
        self.problems.lock().0.is_some()
    }

    /// Whether the node answers, and counts as down only because it is unfit.
    pub(crate) fn is_only_unfit(&self) -> bool {
        matches!(*self.problems.lock(), (None, Some(_)))
    }

    /// Notes the result of a probe. Returns whether the node has just fallen silent or just come back.
    pub(crate) fn set_silent(&self, problem: Option<String>) -> bool {
        let (silent, unfit) = &mut *self.problems.lock();
        self.set_down(problem.is_some() || unfit.is_some());
        std::mem::replace(silent, problem).is_some() != silent.is_some()
    }

    /// Notes why the node is unfit, if it is, and returns whether that has changed. An unfit node goes down
    /// at once, and only a probe brings it up again.
    pub(crate) fn set_unfit(&self, why: Option<Unfit>) -> bool {
        let (_, unfit) = &mut *self.problems.lock();
        if why.is_some() {
            self.set_down(true);
        }
        std::mem::replace(unfit, why) != *unfit
    }

    pub(crate) fn heard(&self) {
        self.contacts.note_heard();
        self.signs_of_life.fetch_add(1, Ordering::Relaxed);
    }

    pub(crate) fn signs_of_life(&self) -> u64 {
        self.signs_of_life.load(Ordering::Relaxed)
    }

    /// Returns when the node has stalled: it sends nothing, not even the reply to a probe. A stall shows long
    /// before the node counts as down. A node that only works on a slow query never stalls.
    pub async fn stalled(&self) {
        while let heard = self.signs_of_life()
            && self.stalled_at.load(Ordering::Relaxed) != heard
        {
            sleep(SILENCES[0]).await;
            if self.signs_of_life() == heard {
                self.probe_now.notify_one();
                sleep(SILENCES[1]).await;
            }
            if self.signs_of_life() == heard {
                self.stalled_at.store(heard, Ordering::Relaxed);
            }
        }
    }

    /// Returns when the node is down.
    pub async fn gone(&self) {
        let _ = self.down.subscribe().wait_for(|down| *down).await;
    }
}
