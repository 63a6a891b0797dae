//! Small facts about the cluster that its commands record.

use std::sync::Arc;

use sectional_core::Refusal;
use serde_json::{Value, json};

use super::handle::Catalogue;
use crate::replicator::Identity;

const IDENTITY: &str = "identity";
const BACKUP: &str = "backup";

impl Catalogue {
    async fn record_fact(self: &Arc<Self>, name: &str, value: Value) -> Result<(), Refusal> {
        let mut turn = self.begin().await?;
        turn.put_fact(name.into(), value);
        let is_durable = turn.commit().await?;
        turn.end().await;
        if is_durable {
            Ok(())
        } else {
            Err(Refusal::unavailable("Only a minority of the nodes has recorded it."))
        }
    }

    /// The server that the cluster has taken the place of.
    pub fn identity(&self) -> Option<Identity> {
        serde_json::from_value(self.fact(IDENTITY)?).ok()
    }

    pub async fn set_identity(self: &Arc<Self>, identity: &Identity) -> Result<(), Refusal> {
        self.record_fact(IDENTITY, json!(identity)).await
    }

    /// When the last backup of all databases ended, in Unix milliseconds.
    pub fn last_backup(&self) -> Option<u64> {
        self.fact(BACKUP)?["finished"].as_u64()
    }

    pub async fn set_last_backup(self: &Arc<Self>, finished: u64) -> Result<(), Refusal> {
        self.record_fact(BACKUP, json!({ "finished": finished })).await
    }
}
