//! Comparing one copy with its record, and bringing it to agree, before it is used.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use sectional_core::{DbName, NodeId, Range, Refusal, hash};
use tokio::time::{Instant, sleep};

use super::settle;
use super::strays::Strays;
use crate::copies::states::{Checked, CopyStates};
use crate::nodes::copy::Copy;
use crate::nodes::couch::{Effect, Fence};
use crate::process::locks::{Guard, Locks};
use crate::protocol::copy_state::{self, Condition, Found, Needs, Place, Verdict};
use crate::protocol::marker::{CopyId, Label};
use crate::protocol::record::Record;
use crate::record::catalogue::{Catalogue, Run, View};
use crate::{Fault, Position};

/// How long a check that found a copy not whole is believed. It is short, since another proxy may
/// be making the copy.
const UNFIT_FOR: Duration = Duration::from_millis(250);
/// How long this proxy waits for another proxy to carry out its own change of settings or purge.
const BACK_OFF: Duration = Duration::from_secs(1);

/// Which earlier check of a copy may be reused.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Depth {
    /// Any check that still holds.
    Any,
    /// A check that is no older than this. Otherwise the marker is read again.
    Within(Duration),
    /// No earlier check. The marker and `_security` are read again.
    Full,
}

impl Depth {
    /// The marker is read again.
    pub const NOW: Depth = Depth::Within(Duration::ZERO);
}

pub(crate) struct Checker {
    pub catalogue: Arc<Catalogue>,
    pub states: Arc<CopyStates>,
    /// One lock for each copy. A write of a marker replaces whichever marker is there, so changes of
    /// one marker must take turns.
    locks: Locks<(DbName, Range, NodeId)>,
    /// Copies whose feeds were seen to go back while their nodes stayed up.
    went_back: Mutex<BTreeSet<(DbName, Range, NodeId)>>,
    /// Databases with a copy that has had a change which their record does not know of.
    pub(super) ahead: Mutex<BTreeSet<DbName>>,
    pub strays: Strays,
}

/// One copy, with the record and the run of its node that it is judged by.
pub(super) struct Case<'a> {
    pub copy: &'a Copy,
    pub view: Arc<View>,
    pub run: Run,
    /// Holds while the record's terms stay the same and the node is not away.
    pub fence: Fence,
    uuid: String,
    has_own_uuid: bool,
    began: Instant,
    head_start: AtomicU64,
}

impl Case<'_> {
    pub fn place(&self) -> Place<'_> {
        Place {
            cluster: self.has_own_uuid.then_some(&self.uuid),
            uuid: &self.uuid,
            node: &self.copy.node,
            range: self.copy.range,
            suffix: self.copy.suffix,
            system: self.copy.has_own_name(),
            boot: self.run.boot.as_deref(),
        }
    }

    pub fn verdict(&self, found: &Found) -> Verdict {
        copy_state::examine(found, &self.place(), &self.view.record)
    }

    pub fn checked(&self, condition: Result<Condition, Fault>) -> Checked {
        let (terms, head_start) = (self.view.terms.clone(), self.head_start.load(Ordering::Relaxed));
        Checked {
            condition,
            terms,
            contact: self.run.contact,
            suffix: self.view.record.suffix,
            at: self.began,
            head_start,
        }
    }

    /// The condition of the copy, now that it has this label.
    fn with_label(&self, label: &Label) -> Condition {
        self.head_start.store(label.head_start, Ordering::Relaxed);
        Condition::of(label)
    }
}

fn key(copy: &Copy) -> (DbName, Range, NodeId) {
    (copy.db.clone(), copy.range, copy.node.clone())
}

impl Checker {
    pub fn new(states: &Arc<CopyStates>) -> Arc<Checker> {
        let (locks, went_back, ahead, strays) = Default::default();
        Arc::new(Checker {
            catalogue: states.catalogue.clone(),
            states: states.clone(),
            locks,
            went_back,
            ahead,
            strays,
        })
    }

    pub(super) async fn lock(&self, copy: &Copy) -> Guard {
        self.locks.lock(&key(copy)).await
    }

    pub(super) async fn case<'a>(&self, copy: &'a Copy) -> Result<Case<'a>, Fault> {
        let run = self.catalogue.run_of(copy).await?;
        let _loaded = self.catalogue.keep(&copy.db).ok_or_else(Fence::broken)?;
        let view = self.catalogue.view(&copy.db).ok_or_else(Refusal::no_database)?;
        let fence = Fence::new(&view.terms).during(&copy.at.server, run.contact);
        let map = &self.catalogue.nodes.topology().map;
        Ok(Case {
            copy,
            view,
            run,
            fence,
            uuid: map.uuid.clone(),
            has_own_uuid: !map.has_derived_uuid(),
            began: Instant::now(),
            head_start: AtomicU64::new(0),
        })
    }

    /// The copy's last check, if it is recent enough for a caller that asked at `asked` with this `depth`.
    pub fn believed(&self, copy: &Copy, depth: Depth, asked: Instant) -> Option<Checked> {
        let checked = self.states.checked(copy)?;
        let longest = match depth {
            Depth::Any => Duration::MAX,
            Depth::Within(age) => age,
            Depth::Full => return None,
        };
        let longest = if checked.condition().is_whole() { longest } else { longest.min(UNFIT_FOR) };
        (checked.at > asked || asked - checked.at < longest).then_some(checked)
    }

    /// Notes that a copy's feed has gone back, so that its next check begins a new epoch.
    pub fn note_went_back(&self, copy: &Copy) {
        self.went_back.lock().insert(key(copy));
        self.states.forget_check(copy);
    }

    /// Finds out a copy's condition. A copy of the present incarnation is first given what it lacks
    /// of its record. The copy's headers must be a server admin's.
    pub async fn check(&self, copy: &Copy, depth: Depth) -> Result<Condition, Fault> {
        let asked = Instant::now();
        if let Some(checked) = self.believed(copy, depth, asked) {
            return checked.condition;
        }
        let _lock = self.lock(copy).await;
        match self.believed(copy, depth, asked) {
            Some(checked) => checked.condition,
            None => Box::pin(self.check_locked(copy, depth)).await,
        }
    }

    pub(super) async fn check_locked(&self, copy: &Copy, depth: Depth) -> Result<Condition, Fault> {
        for _ in 0..4 {
            let case = self.case(copy).await?;
            let is_full = depth == Depth::Full
                || self.states.checked(copy).is_none_or(|last| last.condition().ids().is_none());
            let outcome = case.fence.around(self.examine(&case, is_full)).await;
            let failed_by_itself = outcome.as_ref().is_err_and(|fault| *fault != Fence::broken());
            if !case.fence.holds() && !failed_by_itself {
                continue;
            }
            // A failed check says nothing against a copy that was found whole, so the earlier result stays.
            if outcome.is_ok() || !self.states.checked(copy).is_some_and(|last| last.condition().is_whole()) {
                self.states.note_check(copy, case.checked(outcome.clone()));
            }
            return outcome;
        }
        Err(Fence::broken())
    }

    async fn examine(&self, case: &Case<'_>, is_full: bool) -> Result<Condition, Fault> {
        let (copy, mut end) = (case.copy, None);
        let is_anothers = self.catalogue.maps.is_shared() && !self.states.is_changing(&copy.db);
        loop {
            let found = copy.find().await?;
            let (label, mut needs) = match (case.verdict(&found), found) {
                (Verdict::Ours(needs), Found::Marked(label)) => (*label, needs),
                (Verdict::Inherited, _) => {
                    let label = Label::bare(copy.assumed_marker());
                    match case.verdict(&Found::Marked(label.clone().into())) {
                        Verdict::Ours(needs) => (label, needs),
                        Verdict::Outdated => {
                            return copy.set_label(&label).await.map(|()| Condition::Outdated);
                        }
                        _ => return Ok(Condition::Unsettled),
                    }
                }
                (Verdict::Blank, _) => return Ok(Condition::Blank),
                (Verdict::Outdated, _) => return Ok(Condition::Outdated),
                (Verdict::Stray(why), _) => return Ok(Condition::Stray(why)),
                (Verdict::Ahead, _) => {
                    self.catalogue.refresh().await;
                    self.ahead.lock().extend(case.fence.holds().then(|| copy.db.clone()));
                    return Ok(Condition::Unsettled);
                }
                _ => return Ok(Condition::Missing),
            };
            needs.epoch |= self.went_back.lock().contains(&key(copy));
            if is_anothers && (needs.settings || needs.purges) && case.view.changed.1.elapsed() < BACK_OFF {
                sleep(BACK_OFF / 40).await;
            } else if needs.epoch && end.is_none() {
                // Clients write as soon as another proxy has begun the epoch. So the feed's end is read first
                // and the marker again after it, lest those writes count as shared history.
                end = Some(Position::of(&copy.at.update_seq().await?));
            } else {
                return self.bring_to_agree(case, label, needs, end, is_full).await;
            }
        }
    }

    async fn bring_to_agree(
        &self,
        case: &Case<'_>,
        found: Label,
        needs: Needs,
        end: Option<Position>,
        is_full: bool,
    ) -> Result<Condition, Fault> {
        let (copy, record, mut label) = (case.copy, &case.view.record, found.clone());
        if needs != Needs::default() {
            self.states.forget_check(copy);
        }
        // An earlier write of a setting must have landed before the copy is compared.
        if needs.settings {
            self.catalogue.until_quiet(copy, &case.view, &[Effect::Settings]).await?;
        }
        if is_full || needs.settings {
            let wrong = settle::wrong_settings(copy, record, needs.settings).await?;
            if !wrong.is_empty() && !needs.settings {
                self.states.forget_check(copy);
                // The record may be what is out of date. If a refresh changes it, the fence breaks,
                // and the old settings are not written.
                self.catalogue.refresh().await;
            }
            settle::apply_settings(copy, &wrong).await?;
            label.settings_at = record.settings_at;
        }
        if needs.epoch
            && let Some(end) = end
        {
            let is_blind = self.went_back.lock().contains(&key(copy));
            let run = match is_blind {
                true => Run {
                    boot: Some(crate::process::random::random_uuid()),
                    writes: u64::MAX,
                    ..case.run.clone()
                },
                false => case.run.clone(),
            };
            settle::begin_epoch(copy, &mut label, &end, &run).await?;
            let topology = self.catalogue.nodes.topology();
            label.unproven =
                topology.layout(&copy.db).shard(copy.range).is_none_or(|shard| shard.copies.len() > 1);
        }
        if needs.identity {
            (label.marker.id, label.marker.leaving) =
                (hash(&format!("{} {}", label.epoch(), copy.node)), false);
        }
        if needs.owner || needs.epoch {
            (label.owner, label.boot) = (Some(case.place().owner(record.incarnation)), case.run.boot.clone());
        }
        if needs.purges {
            self.apply_purges(case, label.purged_at).await?;
            label.purged_at = record.purged_at;
        }
        if label != found {
            copy.set_label(&label).await?;
            self.went_back.lock().remove(&key(copy));
        }
        Ok(case.with_label(&label))
    }

    pub(super) async fn apply_purges(&self, case: &Case<'_>, since: u64) -> Result<(), Fault> {
        let Case { copy, view, .. } = case;
        let topology = self.catalogue.nodes.topology();
        let layout = topology.layout(&copy.db);
        let is_here = |id: &str| id.starts_with("_design/") || copy.range.contains(layout.hash_of(id));
        let purges = self.catalogue.purges(&copy.db, view, since);
        if purges.iter().any(|(_, purge)| purge.docs.keys().chain(&purge.locals).any(|id| is_here(id))) {
            // A purge cannot be taken back, and sync would not carry it to the other copies if its
            // record were lost. So the record is made safe first.
            self.catalogue.secure_record(copy).await?;
            self.catalogue.until_quiet(copy, view, &[Effect::Documents]).await?;
        }
        for (_, purge) in &purges {
            settle::apply_purge(copy, purge, is_here).await?;
        }
        Ok(())
    }

    /// Whether every copy that a database has is known to have had all of its record.
    pub fn all_agree(&self, db: &DbName, record: &Record) -> bool {
        let copies = self.catalogue.nodes.topology().all_copies(db, &self.catalogue.nodes.login);
        let agrees =
            |copy| self.states.checked(copy).is_some_and(|checked| checked.condition().ids().is_some());
        record.spare.is_empty() && copies.iter().all(agrees)
    }

    /// Changes the marker of a copy that agrees with its record, unless `edit` leaves it as it is.
    pub async fn edit_label(&self, copy: &Copy, edit: impl FnOnce(&mut Label)) -> Result<(), Fault> {
        let _lock = self.lock(copy).await;
        let case = self.case(copy).await?;
        let found = case.fence.around(copy.find()).await?;
        let (Verdict::Ours(needs), Found::Marked(found)) = (case.verdict(&found), found) else {
            return Err(Fence::broken());
        };
        if needs != Needs::default() || self.states.checked(copy).is_none() {
            self.states.forget_check(copy);
            return Err(Fence::broken());
        }
        let mut label = (*found).clone();
        edit(&mut label);
        if label != *found {
            case.fence.around(copy.set_label(&label)).await?;
        }
        self.states.note_check(copy, case.checked(Ok(case.with_label(&label))));
        Ok(())
    }

    /// A fence for work on copies that were just checked. It breaks when their database is deleted
    /// or purged, or one of their nodes is away.
    pub fn fence<'a>(&self, view: &View, copies: impl IntoIterator<Item = &'a Copy>) -> Result<Fence, Fault> {
        let mut fence = Fence::new(&view.history);
        for copy in copies {
            let checked = self.states.checked(copy).filter(|checked| checked.condition().ids().is_some());
            fence = fence.during(&copy.at.server, checked.ok_or_else(Fence::broken)?.contact);
        }
        Ok(fence)
    }

    /// As `fence`, for work that relies on the copies' epochs. Fails if a copy has begun another
    /// epoch since the caller read it.
    pub fn fence_in_epochs(&self, view: &View, copies: &[(&Copy, CopyId)]) -> Result<Fence, Fault> {
        let fence = self.fence(view, copies.iter().map(|(copy, _)| *copy))?;
        let epoch_of = |copy| Some(self.states.checked(copy)?.condition().ids()?.1);
        match copies.iter().all(|(copy, epoch)| epoch_of(copy) == Some(*epoch)) {
            true => Ok(fence),
            false => Err(Fence::broken()),
        }
    }
}
