//! The ledger of the first release, which listed what copies had missed. It is read, and never written.

use std::collections::{BTreeMap, BTreeSet};

use sectional_core::{DbName, NodeId, Range};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::protocol::adoption::Debts;
use crate::protocol::purge::{Purge, Purged};

/// A change of a database that replication would not carry to its copies.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "do", rename_all = "snake_case")]
pub enum Action {
    /// Delete the database.
    Delete,
    /// Set `_security` or one of the database's limits.
    Set {
        /// The setting's path below the database, such as `_security` or `_revs_limit`.
        name: String,
        /// The body of the `PUT` that sets it.
        value: Value,
    },
    /// Purge revisions of documents.
    Purge {
        /// The body of a `_purge` request: a list of revisions for each document's id.
        docs: Value,
    },
    /// Delete a `_local` document.
    DeleteLocal {
        /// The document's id.
        id: String,
    },
    /// Delete copies that a job made and the map never used.
    Discard,
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
pub(crate) struct Debt {
    format: u32,
    db: DbName,
    action: Action,
    /// Unix time in milliseconds, and higher than that of the debt which this one replaces.
    stamp: u64,
    /// Whether the proxy that wrote the debt was still working through `owed`.
    in_flight: bool,
    owed: BTreeSet<(NodeId, Range)>,
}

impl Debt {
    pub fn parse(doc: &[u8]) -> Option<Debt> {
        serde_json::from_slice::<Debt>(doc).ok().filter(|debt| debt.format == 1)
    }
}

#[derive(Default)]
pub(crate) struct Ledger(BTreeMap<DbName, BTreeMap<String, Debt>>);

impl Ledger {
    /// Takes in one node's version of a debt. The later stamp wins. With equal stamps, a copy that
    /// either version calls settled is settled.
    pub fn merge(&mut self, key: String, debt: Debt) {
        let known = self.0.entry(debt.db.clone()).or_default().entry(key).or_insert_with(|| debt.clone());
        if debt.stamp > known.stamp {
            *known = debt;
        } else if debt.stamp == known.stamp {
            known.in_flight &= debt.in_flight;
            known.owed.retain(|copy| debt.owed.contains(copy));
        }
    }

    fn open(&self, db: &DbName) -> impl Iterator<Item = &Debt> {
        self.0.get(db).into_iter().flat_map(BTreeMap::values).filter(|debt| !debt.owed.is_empty())
    }

    /// The databases on which something is owed.
    pub fn databases(&self) -> impl Iterator<Item = &DbName> {
        self.0.keys().filter(|db| self.open(db).next().is_some())
    }

    /// The nodes whose copies of a database have missed something, and must not be used.
    pub fn barred(&self, db: &DbName) -> impl Iterator<Item = &NodeId> {
        let barring = self.open(db).filter(|debt| !debt.in_flight && debt.action != Action::Discard);
        barring.flat_map(|debt| &debt.owed).map(|(node, _)| node)
    }

    /// What a database's record must take over, with its purges oldest first.
    pub fn owed_on(&self, db: &DbName) -> (Debts, Vec<Purge>) {
        let (mut open, mut debts, mut purges) = (Vec::from_iter(self.open(db)), Debts::default(), Vec::new());
        open.sort_by_key(|debt| debt.stamp);
        for Debt { action, owed, .. } in open {
            let only_on = Some(owed.iter().map(|(node, _)| node.clone()).collect());
            match action {
                Action::Delete => debts.deleted.extend(owed.iter().cloned()),
                Action::Discard => debts.spare.extend(owed.iter().cloned()),
                Action::Set { name, value } => drop(debts.settings.insert(name.clone(), value.clone())),
                Action::DeleteLocal { id } => {
                    purges.push(Purge { locals: [id.clone()].into(), only_on, ..Purge::default() })
                }
                Action::Purge { docs } => {
                    let docs = BTreeMap::<String, Vec<String>>::deserialize(docs).unwrap_or_default();
                    let docs = docs
                        .into_iter()
                        .map(|(id, revs)| (id, Purged { revs, ..Purged::default() }))
                        .collect();
                    purges.push(Purge { docs, only_on, ..Purge::default() });
                }
            }
        }
        (debts, purges)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_that_any_node_calls_settled_is_owed_nothing() {
        let debt = |stamp: u64, nodes: &[&str]| {
            let owed: Vec<_> = nodes.iter().map(|node| (node, Range::ALL)).collect();
            let doc = serde_json::json!({
                "format": 1, "db": "db", "action": { "do": "delete" }, "stamp": stamp, "in_flight": false, "owed": owed
            });
            Debt::parse(doc.to_string().as_bytes()).unwrap()
        };
        let mut ledger = Ledger::default();
        for debt in [debt(5, &["a", "b"]), debt(5, &["b", "c"]), debt(4, &["d"])] {
            ledger.merge("db:db:delete".into(), debt);
        }
        let deleted = ledger.owed_on(&"db".parse().unwrap()).0.deleted;
        assert_eq!(deleted, [("b".parse().unwrap(), Range::ALL)].into());
    }
}
