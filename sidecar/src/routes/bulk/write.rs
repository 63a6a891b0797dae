//! `_bulk_docs`: each shard's part is a write of its own, and the answers keep the client's order.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use sectional_cluster::client::NodeSettings;
use sectional_cluster::copy::Copy;
use sectional_cluster::{Fault, Pass, Writes, json, random_uuid};
use sectional_core::{DbName, Layout, Refusal, Shard};
use serde_json::json;

use crate::fanout::{self, Candidates};
use crate::http::memory;
use crate::http::reply::{self, Answer};
use crate::http::request::Request;
use crate::routes::docs::accepted::Accepted;
use crate::routes::docs::in_doubt::{self, Content, Verdict};
use crate::routes::docs::propagate::{Copies, Propagation};
use crate::routes::docs::{self, local};

/// Up to these sizes, a document and its id are taken to be within a node's limits, unless those are known to
/// be lower.
const ORDINARY_SIZE: u64 = 64 << 10;
const ORDINARY_ID: u64 = 512;
const TIMEOUT: Duration = Duration::from_secs(300);

struct Doc {
    id: String,
    text: Bytes,
}

impl AsRef<str> for Doc {
    fn as_ref(&self) -> &str {
        &self.id
    }
}

/// What became of one shard's part: a row for each document that has one, by position in the request.
type Written = (Vec<(usize, Vec<u8>)>, Option<Copies>);

pub async fn bulk_docs(mut request: Request, db: DbName) -> Answer {
    let body = request.posted_object().await?;
    request.take_w_from(&body)?;
    let new_edits = match json::field(&body, "new_edits") {
        None | Some(b"true") => true,
        Some(b"false") => false,
        Some(_) => return Err(Refusal::bad_request("`new_edits` parameter must be a boolean.")),
    };
    // Each shard's part repeats the options, so only the two known ones are passed on. Any other field of the
    // client's body could be large.
    let all_or_nothing =
        if json::field(&body, "all_or_nothing") == Some(b"true") { "\"all_or_nothing\":true," } else { "" };
    let opening = format!("{{{all_or_nothing}\"new_edits\":{new_edits},\"docs\":[");
    let (texts, mut docs) = (super::docs_of(&mut request, &body).await?, Vec::new());
    request.reserve(texts.len() * memory::PER_WRITE).await?;
    for text in texts {
        if !text.starts_with(b"{") {
            return Err(Refusal::bad_request("Document must be a JSON object"));
        }
        docs.push(match json::field(&text, "_id") {
            Some(id) => Doc { id: json::text(id).unwrap_or_default().into(), text },
            None => {
                request.reserve(text.len()).await?;
                let id = request.caller.new_id();
                Doc {
                    text: json::with_fields(&text, &[("_id", Some(json::quote(&id).as_bytes()))]).into(),
                    id,
                }
            }
        });
    }
    docs.iter().try_for_each(|doc| docs::check_not_ours(&request, &db, &doc.id))?;
    if new_edits && !all_or_nothing.is_empty() && request.cluster().kind().is_modern() {
        // CouchDB does not support `all_or_nothing`: it stores nothing, and gives an error for each document.
        // Any one copy can give that answer.
        let (topology, body) =
            (request.cluster().topology(), json::join(&opening, docs.iter().map(|doc| &doc.text), "]}"));
        let body = Bytes::from(body);
        let ask = |copy: Copy| fanout::send(copy.at.post("/_bulk_docs", body.clone(), Writes::AnyDocuments));
        return Ok(reply::relay(
            request.caller.ask_shard(&topology, &db, &topology.layout(&db).shards[0], ask).await?.1,
        ));
    }
    let everywhere = docs.iter().any(|doc| doc.id.starts_with("_design/"));
    let ids: Vec<&str> =
        if everywhere { Vec::new() } else { docs.iter().map(|doc| doc.id.as_str()).collect() };
    let pass = Arc::new(request.cluster().enter(&db, &ids).await?);
    let bulk = Bulk { request: &request, pass: &pass, db: &db, docs: &docs, opening: &opening, new_edits };
    let groups = fanout::group_by_home(&pass.topology, &db, &docs);
    if groups.len() > 1 {
        bulk.check_whole(&groups).await?;
    }
    let parts = join_all(groups.iter().map(|(shard, items)| bulk.write(shard, items))).await;
    // A replicator takes an error in a document's row as final, and would skip the document. So if one shard
    // fails, the whole request fails.
    let (rows, copies): (Vec<_>, Vec<_>) =
        fanout::gather(groups.iter().map(|(shard, _)| shard.range), parts)?.into_iter().unzip();
    let mut rows: Vec<_> = rows.into_iter().flatten().collect();
    rows.sort_by_key(|(at, _)| *at);
    let response = reply::text(201, json::join("[", rows.iter().map(|(_, row)| row), "]"));
    Ok(match Copies::worst(copies.into_iter().flatten()) {
        Some(copies) => copies.stamp(&request.caller, response),
        None => response,
    })
}

/// Whether no node would refuse a whole request on account of this document.
fn is_ordinary(doc: &Doc, layout: &Layout, settings: &NodeSettings, new_edits: bool) -> bool {
    let is_hash = |hash: &str| hash.len() == 32 && hash.bytes().all(|byte| byte.is_ascii_hexdigit());
    let is_rev = |rev: &str| {
        rev.split_once('-')
            .is_some_and(|(generation, hash)| generation.parse::<u32>().is_ok() && is_hash(hash))
    };
    let fine = |(name, value): (&[u8], &[u8])| match name {
        b"\"_id\"" => true,
        b"\"_rev\"" => json::text(value).is_some_and(|rev| is_rev(&rev)),
        b"\"_deleted\"" => matches!(value, b"true" | b"false"),
        b"\"_revisions\"" => {
            let hashes = json::field(value, "ids").filter(|ids| ids.starts_with(b"[\""));
            json::number_field(value, "start").is_some()
                && hashes.is_some_and(|ids| {
                    json::items(ids).all(|hash| json::text(hash).is_some_and(|hash| is_hash(&hash)))
                })
        }
        _ => !matches!(name.get(1), Some(b'_' | b'\\')),
    };
    let named = !doc.id.is_empty()
        && !doc.id.starts_with('_')
        && doc.id.len() as u64 <= ORDINARY_ID.min(settings.id_length);
    // A lone surrogate is JSON that CouchDB refuses.
    let escapes = memchr::memmem::find_iter(&doc.text, b"\\u")
        .any(|at| matches!(doc.text.get(at + 2), Some(b'd' | b'D')));
    named
        && layout.admits(&doc.id)
        && !escapes
        && doc.text.len() as u64 <= ORDINARY_SIZE.min(settings.document_size / 2)
        && json::fields(&doc.text).all(fine)
        && (new_edits || json::field(&doc.text, "_rev").is_some())
}

struct Bulk<'a> {
    request: &'a Request,
    pass: &'a Arc<Pass>,
    db: &'a DbName,
    docs: &'a [Doc],
    /// What a node is sent before the first document.
    opening: &'a str,
    new_edits: bool,
}

impl Bulk<'_> {
    async fn post<'d>(
        &self,
        copy: &Copy,
        docs: impl Iterator<Item = &'d [u8]>,
        writes: Writes,
    ) -> Result<Bytes, Fault> {
        copy.at
            .post("/_bulk_docs", json::join(self.opening, docs, "]}"), writes)
            .timeout(TIMEOUT)
            .bytes()
            .await
    }

    /// Makes sure, before anything is stored, that no shard will refuse its whole part.
    ///
    /// A node reads all documents before it stores any. So the unusual documents are sent to one copy,
    /// followed by one that is sure to be refused. If the refusal names that last one, the others are valid.
    async fn check_whole(&self, groups: &[(&Shard, Vec<usize>)]) -> Result<(), Refusal> {
        let (caller, topology) = (&self.request.caller, &self.pass.topology);
        for (shard, _) in groups {
            caller.cluster().ready(topology, self.db, shard).await?;
            if caller
                .cluster()
                .ranked(topology, self.db, shard, &caller.headers)
                .iter()
                .all(|(_, copy)| copy.is_down())
            {
                caller.ask_shard(topology, self.db, shard, |copy| copy.at.get("").bytes()).await?;
            }
        }
        let (layout, settings) = (topology.layout(self.db), caller.cluster().node_settings());
        let unusual: Vec<&[u8]> = self
            .docs
            .iter()
            .filter(|doc| !is_ordinary(doc, layout, &settings, self.new_edits))
            .map(|doc| &doc.text[..])
            .collect();
        if unusual.is_empty() {
            return Ok(());
        }
        // The invalid field has a new name each time, so that a child proxy, which does this same check, does
        // not mistake it for its own.
        let member = format!("_sectional_{}", random_uuid());
        let poison = json!({ "_id": "a:a", "_rev": format!("1-{:032}", 0), &member: 0 }).to_string();
        let check = async |copy: Copy| match self
            .post(&copy, unusual.iter().copied().chain([poison.as_bytes()]), Writes::Nothing)
            .await
        {
            Err(Fault::Refused(refusal)) if refusal.reason.contains(&member) => Ok(Ok(())),
            // PouchDB says 500 where CouchDB says 400, and the next copy would say the same.
            Err(Fault::Refused(refusal)) if refusal.status == 500 => Ok(Err(refusal)),
            Err(fault) => Err(fault),
            Ok(_) => Err(Fault::garbage("it accepted an invalid document")),
        };
        caller.ask_shard(topology, self.db, groups[0].0, &check).await?.1
    }

    async fn write(&self, shard: &Shard, items: &[usize]) -> Result<Written, Refusal> {
        let caller = &self.request.caller;
        let part = || items.iter().map(|at| (*at, &self.docs[*at]));
        let locals: Vec<&str> =
            part().map(|(_, doc)| doc.id.as_str()).filter(|id| id.starts_with("_local/")).collect();
        let send = async |copy: Copy| {
            if self.new_edits {
                let edit = |at: &usize| Some((self.docs[*at].id.as_str(), sent_rev(&self.docs[*at].text)?));
                caller
                    .cluster()
                    .require_history(&copy, Vec::from_iter(items.iter().filter_map(edit)).into_iter())
                    .await?;
            }
            for id in &locals {
                copy.note_local(id).await?;
            }
            let texts: Vec<&[u8]> = part().map(|(_, doc)| &doc.text[..]).collect();
            let are_new = self.new_edits && texts.iter().all(|text| sent_rev(text).is_none());
            let writes = Writes::documents(part().map(|(_, doc)| &doc.id)).new_if(are_new);
            let answer = self.post(&copy, texts.into_iter(), writes).await?;
            let whole =
                json::is_list(&answer) && (json::items(&answer).count() == items.len() || !self.new_edits);
            if whole {
                Ok(answer)
            } else {
                Err(Fault::garbage("_bulk_docs did not answer for each document"))
            }
        };
        let mut candidates = Candidates::of(caller, &self.pass.topology, self.db, shard);
        loop {
            let (first, answer) = candidates.ask(&send).await?;
            let written = self.follow_up(&first, &answer, items, candidates.in_doubt).await?;
            if !candidates.starts_over(&first, written.1.is_some_and(Copies::is_short)).await {
                return Ok(written);
            }
        }
    }

    /// Matches the first copy's rows to the documents, and takes what it accepted to the other copies.
    async fn follow_up(
        &self,
        first: &Copy,
        answer: &[u8],
        items: &[usize],
        in_doubt: bool,
    ) -> Result<Written, Refusal> {
        let part = || items.iter().map(|at| (*at, &self.docs[*at]));

        // PouchDB answers in an order of its own, so rows are matched by id.
        let mut by_id: HashMap<String, VecDeque<&[u8]>> = HashMap::new();
        json::items(answer).for_each(|row| {
            by_id.entry(json::text_field(row, "id").unwrap_or_default().into()).or_default().push_back(row)
        });
        let (mut rows, mut accepted) = (Vec::new(), Vec::new());
        let mut were_deleted = BTreeMap::new();
        for (at, doc) in part() {
            let sent_rev = sent_rev(&doc.text);
            // Without new edits only failures have rows, and one id may have several revisions.
            let is_for_it = |row: &&[u8]| {
                self.new_edits
                    || json::text_field(row, "rev").is_none_or(|rev| Some(&*rev) == sent_rev.as_deref())
            };
            let mut row = by_id
                .get_mut(&doc.id)
                .filter(|rows| rows.front().is_some_and(is_for_it))
                .and_then(VecDeque::pop_front)
                .map(<[u8]>::to_vec);
            if in_doubt
                && row
                    .as_ref()
                    .is_some_and(|row| json::text_field(row, "error").as_deref() == Some("conflict"))
                && !accepted.iter().any(|earlier: &Accepted| earlier.id == doc.id)
            {
                let settled =
                    match in_doubt::judge(first, &doc.id, sent_rev.as_deref(), Content::Json(&doc.text))
                        .await?
                    {
                        Verdict::Stored(rev) => Some(json!({ "ok": true, "id": doc.id, "rev": rev })),
                        Verdict::Unknown => {
                            let Refusal { error, reason, .. } = in_doubt::unknown();
                            Some(json!({ "id": doc.id, "error": error, "reason": reason }))
                        }
                        Verdict::Refused => None,
                    };
                row = settled.map(|row| row.to_string().into()).or(row);
            }
            let rev = match &row {
                Some(row) if json::field(row, "error").is_some() => None,
                Some(row) => json::text_field(row, "rev").map(String::from),
                None if self.new_edits => None,
                None => sent_rev,
            };
            if let Some(rev) = rev
                && !doc.id.starts_with("_local/")
            {
                accepted.push(Accepted::new(
                    &self.request.caller,
                    first,
                    doc.id.clone(),
                    rev,
                    Some(&doc.text),
                ));
            }
            if doc.id.starts_with("_local/")
                && row.as_ref().is_none_or(|row| json::field(row, "error").is_none())
            {
                *were_deleted.entry(&doc.id).or_insert(true) &= json::is_deletion(&doc.text);
            }
            rows.extend(row.map(|row| (at, row)));
        }
        rows.extend(by_id.into_values().flatten().map(|row| (usize::MAX, row.to_vec())));

        let propagation =
            Propagation { caller: &self.request.caller, pass: self.pass, first, w: self.request.w() };
        let mut copies = Vec::new();
        if !accepted.is_empty() {
            copies.push(propagation.revisions(accepted).await?);
        }
        for (id, was_deleted) in were_deleted {
            let change = if was_deleted { local::Change::Deletion } else { local::Change::Unknown };
            copies.push(local::propagate(&propagation, id, change).await?);
        }
        Ok((rows, Copies::worst(copies)))
    }
}

/// The revision that a document names. `_revisions` overrules `_rev`, as in CouchDB.
fn sent_rev(doc: &[u8]) -> Option<String> {
    let from_history = json::field(doc, "_revisions").and_then(|history| {
        let newest = json::text(json::items(json::field(history, "ids")?).next()?)?;
        Some(format!("{}-{newest}", json::number_field(history, "start")?))
    });
    from_history.or_else(|| json::text_field(doc, "_rev").map(String::from))
}
