//! One copy of a shard, and the `_local` documents in which we keep its own state.

mod leaves;
mod locals;

use hyper::Method;
use sectional_core::{DbName, Layout, Map, NodeId, Range, Suffix, hash, uri};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

pub use leaves::Leaves;
pub(crate) use locals::Locals;
pub use locals::{as_local_edit, local_rev};

use crate::nodes::couch::{Endpoint, Health};
use crate::nodes::json;
use crate::nodes::lineage::{Edge, Lineage};
use crate::protocol::copy_state::Found;
pub use crate::protocol::leaf::Leaf;
use crate::protocol::marker::Label;
pub use crate::protocol::marker::Marker;
use crate::{Fault, Position, Writes};

/// The format of the documents that this file stores. Only a marker that names its owner has `OWNED_FORMAT`.
const FORMAT: u64 = 1;
const OWNED_FORMAT: u64 = 2;

/// The prefix of the ids of Sectional's own `_local` documents, without the `_local/`. It depends on the
/// database's name, so that each level of a proxy tree keeps its own documents.
pub(crate) fn own_prefix(map: &Map, db: &DbName, has_own_name: bool) -> String {
    // A copy under its own name has that name at every level, so the cluster's uuid is hashed instead.
    format!("sectional-{:08x}-", hash(if has_own_name { &map.uuid } else { db }))
}

/// Whether an id is that of one of Sectional's own `_local` documents, which clients can neither see nor
/// write.
pub fn is_own(map: &Map, db: &DbName, id: &str) -> bool {
    id.strip_prefix("_local/")
        .is_some_and(|name| name.starts_with(&own_prefix(map, db, map.is_on_every_node(db))))
}

#[derive(Clone)]
pub struct Copy {
    pub node: NodeId,
    pub db: DbName,
    pub range: Range,
    /// That of the life which the copy is named for.
    pub suffix: Suffix,
    /// The copy's database on its node.
    pub at: Endpoint,
    pub(crate) own_prefix: String,
}

impl Marker {
    pub fn fresh(filling: bool) -> Marker {
        Marker { id: crate::process::random::id(), filling, leaving: false }
    }
}

/// The two lineages of a copy: one that each sync adds to, and one that jobs leave behind.
#[derive(Debug, Clone, Copy)]
pub enum Kin {
    Peers,
    Ancestors,
}

impl Copy {
    pub fn health(&self) -> Option<&Health> {
        self.at.server.health.as_ref()
    }

    /// The name of the copy's database on its node.
    pub fn name(&self) -> String {
        uri::decode(self.at.path.trim_start_matches('/').as_bytes()).unwrap_or_default().into()
    }

    /// Whether the copy is its whole database under that one's name, by which the node knows it.
    pub fn has_own_name(&self) -> bool {
        self.db.is_system() || self.suffix == Suffix::OWN_NAME
    }

    /// Whether its node may hash the passwords in it, and hide its documents.
    pub fn may_hold_users(&self) -> bool {
        self.db.as_str() == "_users" || self.suffix == Suffix::OWN_NAME
    }

    pub fn is_down(&self) -> bool {
        self.health().is_some_and(Health::is_down)
    }

    pub fn is_busy(&self) -> bool {
        self.health().is_some_and(Health::is_busy)
    }

    pub(crate) fn own_id(&self, name: &str) -> String {
        format!("_local/{}{name}", self.own_prefix)
    }

    pub(crate) async fn load<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, Fault> {
        let Some(doc) = self.at.find(&self.own_id(name)).await? else { return Ok(None) };
        if !matches!(json::number_field(&doc, "format"), Some(FORMAT | OWNED_FORMAT)) {
            return Err(Fault::garbage(format!("{} is in an unknown format", self.own_id(name))));
        }
        serde_json::from_slice(&doc).map_err(Fault::garbage)
    }

    async fn save(&self, name: &str, format: u64, value: &impl Serialize) -> Result<(), Fault> {
        let (id, mut doc) = (self.own_id(name), json!(value));
        doc["format"] = format.into();
        match self.at.kind().checks_local_revs() {
            true => self.at.overwrite(&id, doc.to_string().as_bytes()).await,
            false => self.at.put(&id, doc.to_string()).bytes().await.map(drop),
        }
    }

    pub(crate) async fn label(&self) -> Result<Option<Label>, Fault> {
        self.load("copy").await
    }

    pub(crate) async fn set_label(&self, label: &Label) -> Result<(), Fault> {
        self.save("copy", if label.owner.is_some() { OWNED_FORMAT } else { FORMAT }, label).await
    }

    /// What the node has under the copy's name.
    pub(crate) async fn find(&self) -> Result<Found, Fault> {
        let found = async {
            Ok::<_, Fault>(match self.label().await? {
                Some(label) => Found::Marked(label.into()),
                None => {
                    Found::Unmarked { empty: Position::of(&self.at.update_seq().await?).rough_number() == 0 }
                }
            })
        };
        match found.await {
            Err(fault) if fault.is_no_database() => Ok(Found::Absent),
            other => other,
        }
    }

    pub async fn marker(&self) -> Result<Option<Marker>, Fault> {
        Ok(self.label().await?.map(|label| label.marker))
    }

    /// The marker that stands in for a missing one, as on databases that Lounge made.
    pub fn assumed_marker(&self) -> Marker {
        Marker { id: hash(&format!("{}{}", self.node, self.at.path)), filling: false, leaving: false }
    }

    pub async fn lineage(&self, kin: Kin) -> Result<Lineage, Fault> {
        Ok(self.load(kin.name()).await?.unwrap_or_default())
    }

    pub async fn set_lineage(&self, kin: Kin, lineage: &Lineage) -> Result<(), Fault> {
        self.save(kin.name(), FORMAT, lineage).await
    }

    /// Every edge that the copy knows of: from both its lineages, and between its own epochs.
    pub async fn whole_lineage(&self) -> Result<Lineage, Fault> {
        let (mut all, peers, label) =
            tokio::try_join!(self.lineage(Kin::Ancestors), self.lineage(Kin::Peers), self.label())?;
        all.adopt(peers.edges);
        all.adopt(label.iter().flat_map(|label| &label.forks).map(|fork| Edge::of_fork(fork, self.range)));
        Ok(all)
    }

    /// Creates the copy's database, and says whether it was new.
    pub async fn create(&self, layout: &Layout) -> Result<bool, Fault> {
        let mut query = match self.health().is_some_and(Health::is_proxy) {
            true if self.has_own_name() => "?".to_string(),
            true => format!(
                "?within={}",
                layout.within.and_then(|within| within.overlap(self.range)).unwrap_or(self.range)
            ),
            false => "?q=1&n=1".to_string(),
        };
        if layout.partitioned {
            query += "&partitioned=true";
        }
        match self.at.call(Method::PUT, &query, Writes::Creation).bytes().await {
            Err(fault) if fault.status() == Some(412) => Ok(false),
            other => other.map(|_| true),
        }
    }

    pub(crate) async fn is_partitioned(&self) -> Result<bool, Fault> {
        Ok(self.at.get("").parse::<serde_json::Value>().await?["props"]["partitioned"] == true)
    }

    /// Deletes the copy's database, if it is there.
    pub async fn delete(&self) -> Result<(), Fault> {
        match self.at.call(Method::DELETE, "", Writes::Deletion).bytes().await {
            Err(fault) if fault.status() == Some(404) => Ok(()),
            other => other.map(drop),
        }
    }
}

impl Kin {
    fn name(self) -> &'static str {
        match self {
            Kin::Peers => "peers",
            Kin::Ancestors => "ancestors",
        }
    }
}
