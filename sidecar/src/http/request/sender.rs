//! Who may make a request large. A node is asked about the client before the memory is taken.
//!
//! Nothing is granted here: the nodes still check the request itself.

use sectional_cluster::json;
use sectional_core::route::{DbOp, Route, ServerOp};
use sectional_core::{DbName, DocId, Refusal};

use super::{Caller, Request};
use crate::http::limits;
use crate::http::memory::{PER_ITEM, SMALL};

/// What the client of a large request must be.
#[derive(Debug, Clone, PartialEq)]
pub enum Sender {
    /// The route is open to strangers, and nothing that it takes is large.
    Nobody,
    /// A member of the database. If the request is for one document, that document's shard is asked.
    Member(DbName, Option<DocId>),
    DatabaseAdmin(DbName),
    /// Anyone who has logged in.
    User,
    ServerAdmin,
    /// A node has vouched for the client.
    Checked,
}

impl Sender {
    pub fn of(route: &Route) -> Sender {
        match route {
            Route::Server(ServerOp::Replicate) => Sender::User,
            Route::Server(
                ServerOp::Admin(_) | ServerOp::DbUpdates | ServerOp::Node(_) | ServerOp::ClusterSetup,
            )
            | Route::Db(_, DbOp::Purge) => Sender::ServerAdmin,
            Route::Server(_) => Sender::Nobody,
            Route::Db(db, DbOp::Setting(_)) => Sender::DatabaseAdmin(db.clone()),
            Route::Db(db, DbOp::Doc { id, .. }) => Sender::Member(db.clone(), Some(id.clone())),
            Route::Db(db, _) => Sender::Member(db.clone(), None),
        }
    }

    async fn check(&self, caller: &Caller) -> Result<(), Refusal> {
        match self {
            Sender::Nobody => {
                Err(limits::too_large("a body sent to this route", format!("{} KiB", SMALL >> 10)))
            }
            Sender::Member(db, id) => ask_as_member(caller, db, id.as_ref(), "").await.map(drop),
            Sender::DatabaseAdmin(db) => {
                let (security, user) =
                    tokio::try_join!(ask_as_member(caller, db, None, "/_security"), caller.user())?;
                require_database_admin(&security, &user)
            }
            Sender::User => caller.require_user().await.map(drop),
            Sender::ServerAdmin => caller.require_admin().await,
            Sender::Checked => Ok(()),
        }
    }
}

/// Reads a path that only members may read: on the document's shard, or else on any shard that is up.
async fn ask_as_member(
    caller: &Caller,
    db: &DbName,
    id: Option<&DocId>,
    path: &str,
) -> Result<bytes::Bytes, Refusal> {
    let topology = caller.cluster().topology();
    let shard = id.map_or_else(|| caller.shard_that_is_up(&topology, db), |id| topology.layout(db).home(id));
    Ok(caller.ask_shard(&topology, db, shard, |copy| copy.at.get(path).bytes()).await?.1)
}

/// Refuses, in CouchDB's own words, unless `user` (a `userCtx`) is an admin of the database or the server.
fn require_database_admin(security: &[u8], user: &[u8]) -> Result<(), Refusal> {
    fn texts<'a>(object: &'a [u8], name: &str) -> impl Iterator<Item = std::borrow::Cow<'a, str>> + use<'a> {
        json::items(json::field(object, name).unwrap_or_default()).filter_map(json::text)
    }
    let (admins, name) =
        (json::field(security, "admins").unwrap_or_default(), json::text_field(user, "name"));
    let by_role = texts(user, "roles")
        .any(|role| role == "_admin" || texts(admins, "roles").any(|other| other == role));
    if by_role || texts(admins, "names").any(|other| Some(other) == name) {
        return Ok(());
    }
    let (status, error) = if name.is_some() { (403, "forbidden") } else { (401, "unauthorized") };
    Err(Refusal::new(status, error, "You are not a db or server admin."))
}

impl Request {
    /// Has a node say whether the client may read the database, while any of its shards is up.
    pub async fn require_member_of_any_shard(&self, db: &DbName) -> Result<(), Refusal> {
        ask_as_member(&self.caller, db, None, "").await.map(drop)
    }

    /// Whether the client is among the database's admins. `user` is the client's `userCtx`. Fails if the
    /// client is not even a member.
    pub async fn is_database_admin(&self, db: &DbName, user: &[u8]) -> Result<bool, Refusal> {
        Ok(require_database_admin(&ask_as_member(&self.caller, db, None, "/_security").await?, user).is_ok())
    }

    fn needs_check_for(&self, bytes: usize) -> bool {
        self.sender != Sender::Checked && self.caller.memory.held().saturating_add(bytes) > SMALL
    }

    /// Reserves memory that the request is about to take. When the request first grows past `SMALL`, a node
    /// must confirm that the client is the `Sender` that the route requires.
    pub async fn reserve(&mut self, bytes: usize) -> Result<(), Refusal> {
        if self.needs_check_for(bytes) {
            self.sender.check(&self.caller).await?;
            self.sender = Sender::Checked;
        }
        self.caller.memory.grow(bytes)
    }

    /// Reserves memory for the items of a list, and refuses more than `MAX_KEYS` of them.
    pub async fn reserve_items(&mut self, what: &str, count: usize) -> Result<(), Refusal> {
        limits::check_count(what, count, limits::MAX_KEYS)?;
        self.reserve(count * PER_ITEM).await
    }

    /// Reserves memory for a query of this size that goes to every shard. The query is held twice for each
    /// shard: decoded and encoded.
    pub async fn reserve_for_shards(&mut self, query: usize, shards: usize) -> Result<(), Refusal> {
        self.reserve(2 * query * shards).await
    }

    /// Unpacks a token or a bookmark, which can be far larger than its text. A large value is dropped while
    /// the client is checked, and unpacked again afterwards, so that a stranger's request never holds that
    /// memory across a wait.
    pub async fn unpack<T>(
        &mut self,
        unpack: impl Fn() -> Result<T, Refusal>,
        size: impl Fn(&T) -> usize,
    ) -> Result<T, Refusal> {
        let unpacked = unpack()?;
        let bytes = size(&unpacked);
        let kept = (!self.needs_check_for(bytes)).then_some(unpacked);
        self.reserve(bytes).await?;
        kept.map_or_else(unpack, Ok)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_databases_admins_are_those_of_its_security_and_the_servers() {
        let security =
            br#"{"admins":{"names":["ann"],"roles":["ops"]},"members":{"names":["bob"],"roles":["staff"]}}"#;
        let status = |security: &[u8], user: &str| {
            require_database_admin(security, user.as_bytes()).map_or_else(|refusal| refusal.status, |()| 200)
        };
        assert_eq!(status(security, r#"{"name":"ann","roles":[]}"#), 200);
        assert_eq!(status(security, r#"{"name":"eve","roles":["staff","ops"]}"#), 200);
        assert_eq!(status(b"{}", r#"{"name":null,"roles":["_admin"]}"#), 200);
        assert_eq!(status(security, r#"{"name":"bob","roles":["staff"]}"#), 403);
        assert_eq!(status(b"{}", r#"{"name":null,"roles":[]}"#), 401);
    }
}
