//! Checkpoints in CouchDB's format, in a `_local` document on each end.

use std::time::SystemTime;

use serde_json::{Value, json};

use super::{Life, Replication};
use crate::Fault;
use crate::nodes::couch::Endpoint;

pub(crate) struct Checkpoint {
    session_id: String,
    started: String,
    /// Where this session began.
    pub start: Value,
    /// The sessions, newest first. This session is at the front once it has recorded something.
    history: Vec<Value>,
    /// Whether both ends are known to have had the checkpoint.
    pub is_stored: bool,
    /// The digest of the filter's code. A position is true only of the code that it was reached with.
    pub filter_code: Option<String>,
}

/// Whether a `since_seq` names the start of the feed. That asks for all of it to be read again, and gives
/// checkpoints that are as true as any.
pub(super) fn is_start(seq: &Value) -> bool {
    *seq == 0 || *seq == "0"
}

fn now() -> String {
    httpdate::fmt_http_date(SystemTime::now())
}

/// The sessions that both ends know, from the newest of them.
///
/// The entries are taken from the target: its checkpoint is written first, and a target that was restored
/// from a backup has an earlier position for the same session.
fn common_history(source: &[Value], target: Vec<Value>) -> Vec<Value> {
    let known = |entry: &Value| source.iter().any(|other| other["session_id"] == entry["session_id"]);
    target.into_iter().skip_while(|entry| !known(entry)).collect()
}

impl Checkpoint {
    pub async fn read(of: &Replication, filter_code: Option<String>) -> Result<Checkpoint, Fault> {
        let history = async |end: &Endpoint| {
            let stored = end.find(&format!("_local/{}", of.id)).await?;
            let mut doc: Value = stored.and_then(|doc| serde_json::from_slice(&doc).ok()).unwrap_or_default();
            Ok::<_, Fault>(
                doc.get_mut("history").and_then(Value::as_array_mut).map(std::mem::take).unwrap_or_default(),
            )
        };
        let (source, target) = match of.tuning.checkpoint_every {
            Some(_) => tokio::try_join!(history(&of.source), history(&of.target))?,
            None => Default::default(),
        };
        let mut history = common_history(&source, target);
        // A session that names no code is from an earlier release, and is taken to have had the present one.
        let code = history.first().and_then(|newest| newest["filter_code"].as_str());
        if code.is_some_and(|code| Some(code) != filter_code.as_deref()) {
            history.clear();
        }
        let first = of.since.clone().unwrap_or(json!(0));
        let mut start = history.first().map_or(first, |newest| newest["recorded_seq"].clone());
        // If the source has fewer checkpoints of that session, it may have been restored from a backup, so
        // its earlier position is used instead.
        let twin = history
            .first()
            .and_then(|newest| source.iter().find(|other| other["session_id"] == newest["session_id"]));
        let saves = |entry: &Value| entry["checkpoints"].as_u64();
        if let Some(twin) = twin.filter(|twin| saves(twin) < saves(&history[0])) {
            start = twin["recorded_seq"].clone();
        }
        if of.since.as_ref().is_some_and(is_start) {
            start = json!(0);
        }
        Ok(Checkpoint {
            session_id: crate::random_uuid(),
            started: now(),
            start,
            is_stored: !history.is_empty(),
            history,
            filter_code,
        })
    }

    /// The entry of the last session that has recorded something.
    pub fn newest(&self) -> Option<&Value> {
        self.history.first()
    }

    /// Notes this session's position, and returns whether it differs from the one last recorded.
    pub fn record(&mut self, of: &Replication, seq: &Value) -> bool {
        if self.history.first().map_or(&self.start, |newest| &newest["recorded_seq"]) == seq {
            return false;
        }
        let earlier = self.history.first().filter(|newest| newest["session_id"] == *self.session_id);
        let saves = earlier.and_then(|earlier| earlier["checkpoints"].as_u64()).unwrap_or(0);
        let mut entry = json!({
            "session_id": self.session_id,
            "start_time": self.started,
            "end_time": now(),
            "start_last_seq": self.start,
            "end_last_seq": seq,
            "recorded_seq": seq,
            "checkpoints": saves + 1,
        });
        for (name, count) in of.progress.totals() {
            entry[name] = count.into();
        }
        if let Some(code) = &self.filter_code {
            entry["filter_code"] = code.as_str().into();
        }
        self.history.splice(..usize::from(saves > 0), [entry]);
        self.history.truncate(of.tuning.history);
        true
    }

    pub fn document(&self) -> Value {
        let newest = self.history.first();
        json!({
            "session_id": newest.map_or(json!(self.session_id), |newest| newest["session_id"].clone()),
            "source_last_seq": newest.map_or(&self.start, |newest| &newest["recorded_seq"]),
            "replication_id_version": 4,
            "history": self.history,
        })
    }

    pub async fn write(&self, of: &Replication) -> Result<(), Fault> {
        let (id, doc) = (format!("_local/{}", of.id), self.document().to_string());
        // A server that has lost the checkpoint has lost what it stood for, also if it does not tell its lives apart.
        // The cluster's own copies are watched for that by their epochs.
        for end in [&of.source, &of.target].into_iter().filter(|end| end.server.health.is_none()) {
            if self.is_stored && end.find(&id).await?.is_none() {
                return Err(Life::ended(end));
            }
        }
        of.target.overwrite(&id, doc.as_bytes()).await?;
        of.source.overwrite(&id, doc.as_bytes()).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_resumes_from_the_newest_session_that_both_ends_know() {
        let log = |ids: &[&str]| -> Vec<Value> { ids.iter().map(|id| json!({ "session_id": id })).collect() };
        assert_eq!(common_history(&log(&["c", "b", "a"]), log(&["d", "b", "a"])), log(&["b", "a"]));
        assert_eq!(common_history(&log(&["c"]), log(&["d"])), log(&[]));
    }
}
