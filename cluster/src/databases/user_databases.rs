//! `couch_peruser`: the owning proxy gives each user a database.
//!
//! The catalogue notes which revision of each user has been dealt with. So `_users` can be read
//! again from its start without undoing what an admin has since done to a user's database.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use sectional_core::{DbName, NodeId, Refusal};
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::copies::states::CopyStates;
use crate::databases::lifecycle::{Lifecycle, Wish};
use crate::nodes::copy::{Copy, Leaf};
use crate::nodes::couch::{Contact, Health};
use crate::process::workers::Workers;
use crate::protocol::copy_state::Rank;
use crate::protocol::membership::is_majority;
use crate::protocol::write_quorum::winner;
use crate::record::catalogue::{Catalogue, View};
use crate::record::catalogue::{Need, user_fact};
use crate::record::node_config::NodeConfig;
use crate::replicator::seq_param;

const POLL: Duration = Duration::from_millis(250);
const AFTER_FAILURE: Duration = Duration::from_secs(2);
/// Changes of `_users` that are dealt with at a time.
const PAGE: usize = 100;
const AT_ONCE: usize = 32;
const USER: &str = "org.couchdb.user:";

/// A name as CouchDB writes it in the name of a database. A byte below 16 gets one digit, and any other two.
fn in_hex(user: &str) -> String {
    user.bytes().map(|byte| format!("{byte:x}")).collect()
}

/// Whether another name can have the same `in_hex`, as "alice" has that of "\x06\x01lice".
fn is_ambiguous(user: &str) -> bool {
    user.bytes().any(|byte| byte < 16)
}

/// `security` without the users who have only got into it by a name that reads like `user` in hex.
fn without_twins(security: &Value, user: &str) -> Value {
    let groups = ["admins", "members"].map(|group| security[group]["names"].as_array());
    let names = groups.into_iter().flatten().flatten().filter_map(Value::as_str);
    let twins = names.filter(|name| is_ambiguous(name) && in_hex(name) == in_hex(user));
    twins.fold(security.clone(), |security, twin| with_user(&security, twin, false))
}

/// The keys of `[couch_peruser]`.
#[derive(Clone, PartialEq)]
struct Rules(BTreeMap<String, String>);

impl Rules {
    /// The name of a user's database.
    fn database_of(&self, user: &str) -> Result<DbName, Refusal> {
        if is_ambiguous(user) {
            return Err(Refusal::bad_request(
                "A name with a control character could stand for another user's database.",
            ));
        }
        let hex = in_hex(user);
        DbName::new(&format!("{}{hex}", self.0.get("database_prefix").map_or("userdb-", String::as_str)))
    }

    fn q(&self) -> usize {
        self.0.get("q").and_then(|q| q.parse().ok()).unwrap_or(1)
    }

    fn deletes(&self) -> bool {
        self.0.get("delete_dbs").is_some_and(|value| value == "true")
    }
}

/// What a position in `_users` is valid for: one node, until that node is away or the rules change.
type Source = (NodeId, Option<Contact>, Rules);

struct Worker {
    catalogue: Arc<Catalogue>,
    lifecycle: Arc<Lifecycle>,
    states: Arc<CopyStates>,
    read_to: Option<Places>,
}

/// How far `_users` has been read.
struct Places {
    source: Source,
    /// Among the changes since the reading began, which come first, so that a new user never waits for all others.
    new: Value,
    /// Among all changes, until their end is reached.
    old: Option<Value>,
}

/// `security` with a user among the admins and the members, or among neither.
fn with_user(security: &Value, user: &str, is_listed: bool) -> Value {
    let mut security = security.as_object().cloned().unwrap_or_default();
    for name in ["admins", "members"] {
        let mut group = security.get(name).and_then(Value::as_object).cloned().unwrap_or_default();
        let mut names = group.get("names").and_then(Value::as_array).cloned().unwrap_or_default();
        if names.contains(&user.into()) == is_listed {
            continue;
        }
        names.retain(|name| name != user);
        names.splice(..0, is_listed.then(|| user.into()));
        group.insert("names".into(), names.into());
        // A database with no members is open to everyone.
        let is_empty = |list: &str| group.get(list).and_then(Value::as_array).is_none_or(Vec::is_empty);
        if name == "members" && is_empty("names") && is_empty("roles") {
            group.insert("roles".into(), json!(["_admin"]));
        }
        security.insert(name.into(), group.into());
    }
    security.into()
}

impl Worker {
    /// Deals with one page of changes, and says whether there may be more.
    async fn step(&mut self, rules: &Rules) -> Result<bool, Refusal> {
        let (users, login) =
            (DbName::new(&self.catalogue.nodes.settings().users_db)?, &self.catalogue.nodes.login);
        let _loaded = self.catalogue.load(&users, Need::Upkeep).await?;
        let is_in_use = self.catalogue.nodes.topology().map.is_on_every_node(&users);
        if !is_in_use || self.catalogue.view(&users).is_none_or(|view| !view.record.exists()) {
            self.read_to = None;
            return Ok(false);
        }
        let copies = self.catalogue.nodes.topology().all_copies(&users, login);
        let ranked = self.states.ranked(copies.clone());
        let Some((_, first)) = ranked.first().filter(|(rank, _)| *rank == Rank::Current) else {
            return Ok(false);
        };
        let source =
            (first.node.clone(), first.at.server.health.as_ref().map(Health::contact), rules.clone());
        let mut places = match self.read_to.take().filter(|places| places.source == source) {
            Some(places) => places,
            None => Places { source, new: first.at.update_seq().await?, old: Some(0.into()) },
        };
        let outcome = async {
            let has_more = self.page(first, &mut places.new, rules, &copies).await?;
            if !has_more
                && let Some(old) = &mut places.old
                && !self.page(first, old, rules, &copies).await?
            {
                places.old = None;
            }
            Ok(has_more || places.old.is_some())
        };
        let outcome = outcome.await;
        self.read_to = Some(places);
        outcome
    }

    /// Deals with the changes after `since`, and moves that on. Says whether there may be more.
    async fn page(
        &self,
        first: &Copy,
        since: &mut Value,
        rules: &Rules,
        copies: &[Copy],
    ) -> Result<bool, Refusal> {
        let feed: Value =
            first.at.get(&format!("/_changes?limit={PAGE}&since={}", seq_param(since))).parse().await?;
        let rows = feed["results"].as_array().map_or(&[][..], Vec::as_slice);
        let revs = rows
            .iter()
            .filter_map(|row| Some((row["id"].as_str()?.strip_prefix(USER)?, &row["changes"][0]["rev"])));
        let revs = BTreeMap::from_iter(revs);
        let dbs = Vec::from_iter(revs.keys().filter_map(|user| rules.database_of(user).ok()));
        let _loaded = self.catalogue.load_all(&dbs, Need::Upkeep).await?;
        let deals = Vec::from_iter(revs.into_iter().map(|(user, rev)| async move {
            match self.deal_with(user, rev, rules, copies).await {
                // A 400 is for good, as for a name that is too long. Trying again would hold up all later users.
                Err(refusal) if refusal.status == 400 => {
                    tracing::error!(?user, %refusal, "a user gets no database")
                }
                other => other?,
            }
            Ok(())
        }));
        // No change is cut short for another's failure.
        let outcomes: Vec<Result<(), Refusal>> =
            stream::iter(deals).buffer_unordered(AT_ONCE).collect().await;
        outcomes.into_iter().collect::<Result<(), _>>()?;
        *since = feed["last_seq"].clone();
        Ok(rows.len() == PAGE)
    }

    async fn deal_with(
        &self,
        user: &str,
        rev: &Value,
        rules: &Rules,
        copies: &[Copy],
    ) -> Result<(), Refusal> {
        let (catalogue, login, db) = (&self.catalogue, &self.catalogue.nodes.login, rules.database_of(user)?);
        catalogue.nodes.topology().map.check_name_length(&db)?;
        let record = || catalogue.view(&db).filter(|view| view.record.exists());
        let security = |view: &View| view.record.settings.get("_security").cloned().unwrap_or(json!({}));
        // A database may have been imported with a twin among its admins, or made by a release that let one in.
        if let Some(security) = record().as_deref().map(security)
            && let wanted = without_twins(&security, user)
            && wanted != security
        {
            tracing::error!(?user, %db, "another user had the rights to this user's database, and loses them");
            self.lifecycle.set(&db, "_security", wanted, login).await?;
        }
        let fact = user_fact(&db);
        if catalogue.fact(&fact).as_ref() == Some(rev) {
            return Ok(());
        }
        let Some(leaf) = agreed_revision(copies, &format!("{USER}{user}")).await? else { return Ok(()) };
        if catalogue.fact(&fact) == Some(leaf.rev().into()) {
            return Ok(());
        }
        if leaf.live && record().is_none() {
            match self.lifecycle.create(&db, &Wish { q: Some(rules.q()), ..Wish::default() }).await {
                Err(refusal) if refusal.status != 412 => return Err(refusal),
                _ => {}
            }
        }
        if let Some(security) = record().as_deref().map(security) {
            let wanted = with_user(&security, user, leaf.live);
            if !leaf.live && rules.deletes() {
                self.lifecycle.delete(&db).await?;
            } else if wanted != security {
                self.lifecycle.set(&db, "_security", wanted, login).await?;
            }
        }
        let mut turn = self.lifecycle.seats.join(&db, 0).await?;
        turn.put_fact(fact, leaf.rev().into());
        turn.commit().await.map(drop)
    }
}

/// A document's winning revision among a majority of its copies. A single copy may show a deletion that
/// others have gone past, and no database may be deleted on that alone.
async fn agreed_revision(copies: &[Copy], id: &str) -> Result<Option<Leaf>, Refusal> {
    let answers = join_all(copies.iter().map(|copy| copy.leaves(id))).await;
    let lists: Vec<Vec<Leaf>> = answers
        .into_iter()
        .flatten()
        .map(|leaves| leaves.into_iter().map(|(leaf, _)| leaf).collect())
        .collect();
    if !is_majority(lists.len(), copies.len()) {
        return Err(Refusal::unavailable("Too few nodes answer for _users."));
    }
    Ok(winner(&Vec::from_iter(lists.iter().map(Vec::as_slice))).cloned())
}

pub(crate) fn start(
    config: &Arc<NodeConfig>,
    lifecycle: &Arc<Lifecycle>,
    states: &Arc<CopyStates>,
    workers: &Workers,
) {
    let (config, catalogue) = (config.clone(), config.catalogue.clone());
    let mut maker = Worker { catalogue, lifecycle: lifecycle.clone(), states: states.clone(), read_to: None };
    workers.start("users' databases", |worker| async move {
        loop {
            let may_act = maker.catalogue.maps.is_owner() && maker.catalogue.authority().is_ok();
            let stepped = match config.per_user() {
                Some(rules) if may_act => maker.step(&Rules(rules)).await,
                _ => Ok(false),
            };
            worker.stepped(stepped.as_ref());
            match stepped {
                Ok(true) => {}
                Ok(false) => sleep(POLL).await,
                Err(refusal) => {
                    tracing::warn!(%refusal, "users' databases cannot be made now");
                    sleep(AFTER_FAILURE).await;
                }
            }
        }
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn taking_out_the_last_member_does_not_open_the_database() {
        let listed = with_user(&json!({}), "ann", true);
        assert_eq!(listed, json!({ "admins": { "names": ["ann"] }, "members": { "names": ["ann"] } }));
        assert_eq!(with_user(&listed, "ann", true), listed);
        assert_eq!(with_user(&listed, "ann", false)["members"], json!({ "names": [], "roles": ["_admin"] }));
    }
}
