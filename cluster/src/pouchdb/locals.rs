//! PouchDB cannot list `_local` documents, so a copy there has a list of their ids.

use std::collections::BTreeSet;

use serde::Deserialize;
use serde_json::{Value, json};

use crate::Fault;
use crate::nodes::copy::Copy;

const FORMAT: u64 = 1;
const NAME: &str = "locals";

#[derive(Default, Deserialize)]
struct LocalIds {
    ids: BTreeSet<String>,
}

impl Copy {
    /// On a node that cannot list `_local` documents, adds `id` to the list.
    pub async fn note_local(&self, id: &str) -> Result<(), Fault> {
        let list_id = self.own_id(NAME);
        while !self.at.kind().lists_local_docs() {
            let stored = self.at.find(&list_id).await?;
            let mut list: Value = stored
                .and_then(|doc| serde_json::from_slice(&doc).ok())
                .filter(Value::is_object)
                .unwrap_or(json!({ "format": FORMAT }));
            let mut ids = LocalIds::deserialize(&list).unwrap_or_default().ids;
            if !ids.insert(id.into()) {
                break;
            }
            list["ids"] = json!(ids);
            match self.at.put(&list_id, list.to_string()).bytes().await {
                // Another writer got in first. Retries need no limit, since each conflict is another's progress.
                Err(fault) if fault.status() == Some(409) => {}
                other => return other.map(drop),
            }
        }
        Ok(())
    }

    /// The ids in the list, of which some may have been deleted since.
    pub(crate) async fn noted_locals(&self) -> Result<BTreeSet<String>, Fault> {
        Ok(self.load::<LocalIds>(NAME).await?.unwrap_or_default().ids)
    }
}
