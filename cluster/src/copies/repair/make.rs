//! Creating a copy, and deleting one whose database's deletion is recorded.

use sectional_core::{Layout, Refusal};

use super::check::{Case, Checker, Depth};
use crate::Fault;
use crate::nodes::copy::Copy;
use crate::nodes::couch::Effect;
use crate::protocol::copy_state::{Condition, Found, Stray, Verdict};
use crate::protocol::marker::{Label, Marker};
use crate::protocol::membership::Powerless;
use crate::protocol::record::Life;

const ALL_EFFECTS: [Effect; 3] = [Effect::Documents, Effect::Settings, Effect::Existence];

/// How a new copy is to be made and marked.
#[derive(Debug, Clone)]
pub(crate) struct Making {
    pub marker: Marker,
    pub unproven: bool,
    /// Whether a database that an operator has put there is taken over, with its documents.
    pub seeded: bool,
}

impl Making {
    pub fn new(filling: bool) -> Making {
        Making { marker: Marker::fresh(filling), unproven: false, seeded: false }
    }
}

/// What became of a copy that was to be deleted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Removal {
    Gone,
    /// The copy was kept, since it belongs to the database's present incarnation.
    Ours,
    Stray(Stray),
}

impl Checker {
    /// Makes a copy of the present incarnation, unless there is one. A copy of an earlier
    /// incarnation is replaced.
    pub async fn make(&self, copy: &Copy, layout: &Layout, making: Making) -> Result<Condition, Fault> {
        let _lock = self.lock(copy).await;
        let case = self.case(copy).await?;
        match case.fence.around(Box::pin(self.create_and_mark(&case, layout, making))).await? {
            Some(condition) => {
                self.states.note_check(copy, case.checked(Ok(condition)));
                Ok(condition)
            }
            None => Box::pin(self.check_locked(copy, Depth::Full)).await,
        }
    }

    /// Creates the copy and writes its marker. Returns the copy's condition, if that is known
    /// without a check.
    async fn create_and_mark(
        &self,
        case: &Case<'_>,
        layout: &Layout,
        making: Making,
    ) -> Result<Option<Condition>, Fault> {
        let (copy, record) = (case.copy, &case.view.record);
        if !record.exists() || record.suffix != copy.suffix {
            return Err(Refusal::no_database().into());
        }
        self.catalogue.until_quiet(copy, &case.view, &ALL_EFFECTS).await?;
        let mut purged_at = record.purged_at;
        if !copy.create(layout).await? {
            let found = copy.find().await?;
            let is_taken_over = |label: &Label| making.seeded && label.marker.id != making.marker.id;
            let replaces = match (case.verdict(&found), &found) {
                (Verdict::Absent | Verdict::Obsolete, _) => true,
                (Verdict::Ours(_), Found::Marked(label)) if is_taken_over(label) => {
                    purged_at = label.purged_at;
                    false
                }
                (Verdict::Ours(_) | Verdict::Ahead | Verdict::Outdated, _) => return Ok(None),
                (Verdict::Blank, Found::Unmarked { empty: true }) => {
                    copy.is_partitioned().await? != layout.partitioned
                }
                (Verdict::Stray(why), _) if !making.seeded => return Ok(Some(Condition::Stray(why))),
                (Verdict::Inherited, _) if !making.seeded => return Ok(None),
                _ => {
                    // An operator's word stands in for the purges that are no longer kept.
                    purged_at = if making.seeded { record.forgotten_at } else { 0 };
                    false
                }
            };
            if replaces {
                self.delete(case).await?;
                copy.create(layout).await?;
            }
        }
        let (owner, boot) = (Some(case.place().owner(record.incarnation)), case.run.boot.clone());
        let label = Label { owner, boot, purged_at, unproven: making.unproven, ..Label::bare(making.marker) };
        copy.set_label(&label).await?;
        Ok((record.life == Life::Creating).then(|| Condition::of(&label)))
    }

    /// Deletes a copy if it is from an incarnation whose deletion is recorded.
    pub async fn remove_obsolete(&self, copy: &Copy) -> Result<Removal, Fault> {
        let _lock = self.lock(copy).await;
        let case = self.case(copy).await?;
        let removal = async {
            Ok(match case.verdict(&copy.find().await?) {
                Verdict::Absent => Removal::Gone,
                Verdict::Obsolete => self.delete(&case).await.map(|()| Removal::Gone)?,
                Verdict::Stray(why) => Removal::Stray(why),
                Verdict::Ahead => {
                    self.ahead.lock().insert(copy.db.clone());
                    Removal::Stray(Stray::OtherIncarnation)
                }
                _ => Removal::Ours,
            })
        };
        case.fence.around(removal).await
    }

    /// Deletes a copy. Nothing is deleted on a guess, so this is allowed only while a request of
    /// this proxy is changing the database, or on the owner once the record cannot be lost.
    pub(super) async fn delete(&self, Case { copy, view, .. }: &Case<'_>) -> Result<(), Fault> {
        if !self.states.is_changing(&copy.db) {
            self.catalogue.authority().map_err(Refusal::from)?;
            if !self.catalogue.maps.is_owner() || !self.catalogue.is_durable(&copy.db) {
                return Err(Refusal::from(Powerless::Unheard).into());
            }
        }
        if !copy.at.kind().deletes_atomically() {
            self.catalogue.until_quiet(copy, view, &ALL_EFFECTS).await?;
        }
        copy.delete().await
    }
}
