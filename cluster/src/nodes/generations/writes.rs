//! What a request to a server may change, and which generations that concerns.

use std::sync::Arc;

use sectional_core::generations::{DbKey, Slot};
use sectional_core::{DbName, Range};

use super::table::{Generations, Writing};

/// A write of more documents than this raises its whole database, which is less work.
pub(crate) const MAX_DOCUMENTS: usize = 100;

/// What a request may change. Every request but a `GET` says so when it is made, since only its maker knows:
/// a `POST` to a document is a write, and one to a view is not.
#[derive(Debug, Clone, PartialEq)]
pub enum Writes {
    /// Nothing that a client could see.
    Nothing,
    /// The documents with these ids.
    Documents(Vec<String>),
    /// The documents with these ids, and only if they do not exist yet.
    NewDocuments(Vec<String>),
    /// Documents that cannot be named beforehand, or a purge.
    AnyDocuments,
    /// The database's `_security`, or one of its limits.
    Settings,
    /// Creates the database.
    Creation,
    /// Deletes the database.
    Deletion,
    /// The server itself, such as its configuration.
    Server,
}

impl Writes {
    /// A write of one document.
    pub fn document(id: &str) -> Writes {
        Writes::Documents(vec![id.into()])
    }

    /// A write of the documents with these ids.
    pub fn documents(ids: impl IntoIterator<Item = impl Into<String>>) -> Writes {
        let ids = Vec::from_iter(ids.into_iter().take(MAX_DOCUMENTS + 1).map(Into::into));
        if ids.len() <= MAX_DOCUMENTS { Writes::Documents(ids) } else { Writes::AnyDocuments }
    }

    /// Narrows a write of documents to one that only adds them, if `are_new`.
    pub fn new_if(self, are_new: bool) -> Writes {
        match self {
            Writes::Documents(ids) if are_new => Writes::NewDocuments(ids),
            other => other,
        }
    }

    /// The slots that this write concerns if it goes to a copy of `range` of `db`.
    pub(crate) fn slots(&self, db: &DbName, range: Range, holds_users: bool) -> Vec<Slot> {
        let key = DbKey::of(db);
        match self {
            Writes::Nothing => Vec::new(),
            Writes::Documents(ids) | Writes::NewDocuments(ids)
                if ids.iter().all(|id| id.starts_with("_local/")) =>
            {
                Vec::new()
            }
            _ if holds_users => vec![Slot::CLUSTER],
            Writes::Documents(ids) | Writes::NewDocuments(ids) => {
                let documents = ids.iter().map(|id| Slot::document(key, id));
                let designs = ids.iter().any(|id| id.starts_with("_design/")).then(|| Slot::designs(key));
                documents.chain([Slot::rows(key), Slot::shard(key, range)]).chain(designs).collect()
            }
            _ => vec![Slot::database(key)],
        }
    }

    /// Whether this write can take a right from someone if it goes to `_users`. Adding a user cannot.
    fn may_change_logins(&self) -> bool {
        matches!(self, Writes::Documents(_) | Writes::AnyDocuments | Writes::Deletion)
    }
}

/// A write that may yet land. Until this is dropped, nothing that the write concerns is served unchecked.
pub(crate) struct UnderWay {
    _writing: Writing,
    /// Set for a change of a user, which a node may go on ignoring for a moment after its reply.
    echoes: Option<Arc<Generations>>,
}

impl Drop for UnderWay {
    fn drop(&mut self) {
        if let Some(generations) = &self.echoes {
            generations.raise_as_nodes_follow();
        }
    }
}

impl Generations {
    /// Notes that a write is about to go to a node, which logs users in from `users_db`. `copy` is the copy that it
    /// goes to, if it goes to one.
    pub(crate) fn begin(
        self: &Arc<Self>,
        writes: &Writes,
        copy: Option<&(DbName, Range)>,
        users_db: &str,
    ) -> Option<UnderWay> {
        let slots = match copy {
            _ if *writes == Writes::Server => vec![Slot::CLUSTER],
            Some((db, range)) => writes.slots(db, *range, db.as_str() == users_db),
            None => return None,
        };
        let changes_logins = slots == [Slot::CLUSTER] && writes.may_change_logins();
        Some(UnderWay { _writing: self.begin_write(slots), echoes: changes_logins.then(|| self.clone()) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn slots(writes: Writes, db: &str) -> Vec<Slot> {
        writes.slots(&db.parse().unwrap(), Range::ALL, db == "_users")
    }

    #[test]
    fn a_write_concerns_its_documents_and_their_rows_or_else_its_whole_database() {
        let key = DbKey::of("db");
        let named = [Slot::document(key, "a"), Slot::rows(key), Slot::shard(key, Range::ALL)];
        assert_eq!(slots(Writes::document("a"), "db"), named);
        let many = Writes::documents((0..=MAX_DOCUMENTS).map(|n| n.to_string()));
        for writes in [many, Writes::AnyDocuments, Writes::Settings, Writes::Creation, Writes::Deletion] {
            assert_eq!(slots(writes, "db"), [Slot::database(key)]);
        }
        assert_eq!(slots(Writes::document("_local/a"), "_users"), []);
    }

    #[test]
    fn an_edit_of_a_user_is_told_from_a_new_one() {
        let [new, edit] = [true, false].map(|is_new| Writes::document("ann").new_if(is_new));
        assert_eq!([new.may_change_logins(), edit.may_change_logins()], [false, true]);
        assert_eq!([slots(new, "_users"), slots(edit, "_users")], [[Slot::CLUSTER]; 2]);
    }
}
