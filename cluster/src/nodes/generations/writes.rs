//! What a request to a server may change, and which generations that concerns.

use std::sync::Arc;

use sectional_core::generations::{DbKey, Slot};
use sectional_core::{DbName, Range};

use super::table::{Generations, Writing};
use super::topics::Topic;

/// A write of more documents than this raises its whole database, which is less work.
const MAX_DOCUMENTS: usize = 100;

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
    /// Documents that cannot be named beforehand.
    AnyDocuments,
    /// Takes revisions away.
    Purge,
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
        let (mut named, mut seen) = (Vec::new(), 0);
        for id in ids.into_iter().map(Into::<String>::into) {
            // However many checkpoints there are, they must not end what is remembered of their database.
            seen += usize::from(!id.starts_with("_local/"));
            if seen > MAX_DOCUMENTS {
                return Writes::AnyDocuments;
            }
            named.push(id);
        }
        Writes::Documents(named)
    }

    /// Narrows a write of documents to one that only adds them, if `are_new`.
    pub fn new_if(self, are_new: bool) -> Writes {
        match self {
            Writes::Documents(ids) if are_new => Writes::NewDocuments(ids),
            other => other,
        }
    }

    fn is_unseen(&self) -> bool {
        match self {
            Writes::Documents(ids) | Writes::NewDocuments(ids) => {
                ids.iter().all(|id| id.starts_with("_local/"))
            }
            other => *other == Writes::Nothing,
        }
    }

    /// The slots of nginx's that this write concerns if it goes to a copy of `range` of `db`.
    fn slots(&self, db: &DbName, range: Range) -> Vec<Slot> {
        let key = DbKey::of(db);
        match self {
            _ if self.is_unseen() => Vec::new(),
            Writes::Documents(ids) | Writes::NewDocuments(ids) => {
                let documents = ids.iter().map(|id| Slot::document(key, id));
                let designs = ids.iter().any(|id| id.starts_with("_design/")).then(|| Slot::designs(key));
                documents.chain([Slot::rows(key), Slot::shard(key, range)]).chain(designs).collect()
            }
            _ => vec![Slot::database(key)],
        }
    }

    /// The topics that it concerns if it goes to the copy of `db` at `url`.
    fn topics(&self, db: &DbName, url: &str) -> Vec<Topic> {
        let mut topics = match self {
            Writes::Documents(ids) | Writes::NewDocuments(ids) => {
                ids.iter().map(|id| Topic::document(url, id)).collect()
            }
            Writes::Nothing | Writes::AnyDocuments => Vec::new(),
            _ => vec![Topic::access(db)],
        };
        topics.extend((!self.is_unseen()).then(|| Topic::feed(url)));
        topics
    }

    /// What other proxies must not go by after it. That is coarse, so that most writes add nothing to the listing.
    fn listed(&self, db: &DbName) -> Vec<Slot> {
        match self {
            _ if self.is_unseen() => Vec::new(),
            Writes::Documents(_) | Writes::NewDocuments(_) | Writes::AnyDocuments => {
                vec![Topic::database(db).0]
            }
            _ => vec![Topic::database(db).0, Topic::access(db).0],
        }
    }

    /// The users that it concerns if it goes to their database, and whether it can take a right from them. Adding a
    /// user cannot.
    fn users(&self) -> (Vec<Topic>, bool) {
        let named = |ids: &[String]| ids.iter().map(|id| Topic::user(id)).collect();
        match self {
            _ if self.is_unseen() => (Vec::new(), false),
            Writes::Documents(ids) => (named(ids), true),
            Writes::NewDocuments(ids) => (named(ids), false),
            Writes::AnyDocuments | Writes::Purge | Writes::Deletion => (vec![Topic::ANY_USER], true),
            _ => (Vec::new(), false),
        }
    }
}

/// A write that may yet land. Until this is dropped, nothing that the write concerns is served unchecked.
pub(crate) struct UnderWay {
    writing: Writing,
    /// What other proxies are told of, unless the node refuses.
    listed: Vec<Slot>,
    /// Set for a change of users, which a node may go on ignoring for a moment after its reply.
    changed_users: Option<Vec<Slot>>,
}

impl UnderWay {
    /// Ends a write that was answered with this status. One that the node refused has changed nothing.
    pub fn answered(mut self, status: u16) {
        self.writing.was_refused = matches!(status, 400 | 401 | 403 | 404 | 409 | 412 | 413 | 415);
    }
}

impl Drop for UnderWay {
    fn drop(&mut self) {
        let Writing { generations, was_refused: false, .. } = &self.writing else { return };
        generations.list(&self.listed);
        if let Some(users) = self.changed_users.take() {
            generations.raise_as_nodes_follow(users);
        }
    }
}

impl Generations {
    /// Notes that a write is about to go to `url`, on a node that logs users in from `users_db`. `copy` is the copy
    /// that is there, if one is.
    pub(crate) fn begin(
        self: &Arc<Self>,
        writes: &Writes,
        (url, copy): (&str, Option<&(DbName, Range)>),
        users_db: &str,
    ) -> Option<UnderWay> {
        if *writes == Writes::Server {
            let listed = vec![Slot::CLUSTER];
            return Some(UnderWay { writing: self.begin_write(listed.clone()), listed, changed_users: None });
        }
        let (db, range) = copy?;
        let (users, takes_rights) =
            if db.as_str() == users_db { writes.users() } else { (Vec::new(), false) };
        let users = Vec::from_iter(users.into_iter().map(|topic| topic.0));
        let (mut slots, mut listed) = (writes.slots(db, *range), writes.listed(db));
        slots.extend(writes.topics(db, url).into_iter().map(|topic| topic.0).chain(users.iter().copied()));
        if takes_rights {
            slots.push(Slot::USERS);
            listed.extend(users.iter().chain([&Slot::USERS]));
        }
        Some(UnderWay {
            writing: self.begin_write(slots),
            listed,
            changed_users: takes_rights.then_some(users),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn slots(writes: Writes, db: &str) -> Vec<Slot> {
        writes.slots(&db.parse().unwrap(), Range::ALL)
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
        assert_eq!(slots(Writes::documents((0..=MAX_DOCUMENTS).map(|n| format!("_local/{n}"))), "db"), []);
    }

    #[test]
    fn an_edit_of_a_user_is_told_from_a_new_one() {
        let [new, edit] = [true, false].map(|is_new| Writes::document("ann").new_if(is_new));
        assert_eq!([new.users(), edit.users()], [false, true].map(|takes| (vec![Topic::user("ann")], takes)));
        assert_eq!(Writes::Purge.users(), (vec![Topic::ANY_USER], true));
    }
}
