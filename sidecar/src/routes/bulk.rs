//! Bulk reads: split by shard, and put together again in the client's order.

mod multipart;
mod remembered;
pub mod write;

use std::collections::{HashMap, VecDeque};

use bytes::Bytes;
use hyper::header::{ACCEPT, HeaderValue};
use sectional_cluster::client::RowReader;
use sectional_cluster::copy::{Copy, is_own};
use sectional_cluster::{Fault, Rank, json};
use sectional_core::{DbName, Range, Refusal};

use crate::fanout::with_failover;
use crate::http::limits;
use crate::http::reply::{self, Answer};
use crate::http::request::Request;
use crate::routes::checks;
use crate::routes::docs::history;
use crate::shared::Member;

/// The items of a body's `docs`.
async fn docs_of(request: &mut Request, body: &Bytes) -> Result<Vec<Bytes>, Refusal> {
    let docs = json::field(body, "docs")
        .ok_or_else(|| Refusal::bad_request("POST body must include `docs` parameter."))?;
    if !docs.starts_with(b"[") {
        return Err(Refusal::bad_request("`docs` parameter must be an array."));
    }
    request.reserve_items("the number of documents", json::items(docs).count()).await?;
    Ok(json::items(docs).map(|doc| body.slice_ref(doc)).collect())
}

/// `_revs_diff` and `_missing_revs`, whose request and reply are objects keyed by document id. With a
/// `wrapper`, the reply's object is in the field of that name.
pub async fn by_id(mut request: Request, db: DbName, path: &'static str, wrapper: Option<&str>) -> Answer {
    let body = request.posted_object().await?;
    request.reserve_items("the number of documents", json::fields(&body).count()).await?;
    let fields: Vec<_> = json::fields(&body).collect();
    checks::revisions_by_id(&body)?;
    let ids: Vec<_> = fields.iter().map(|(id, _)| json::text(id).unwrap_or_default()).collect();
    let ask = |copy: Copy, items: Vec<usize>| {
        let asked =
            json::join("{", items.iter().map(|at| [fields[*at].0, b":", fields[*at].1].concat()), "}");
        async move {
            let answer = copy.at.query(path, asked).bytes().await?;
            let part = wrapper.map_or(Some(&answer[..]), |name| json::field(&answer, name));
            // Anything but a whole object would read as "nothing is missing".
            let lists =
                |(_, revs): (&[u8], &[u8])| json::field(revs, "missing").is_some() || wrapper.is_some();
            let part = part.filter(|part| json::is_object(part) && json::fields(part).all(lists));
            let part = part.map(|part| answer.slice_ref(part));
            part.ok_or_else(|| Fault::garbage("it is no list of missing revisions"))
        }
    };
    let answers = request.caller.ask_homes(&request.cluster().topology(), &db, &ids, ask).await?;
    let (before, after) = wrapper.map_or(("{".into(), "}"), |name| (format!("{{\"{name}\":{{"), "}}"));
    let merged = answers
        .iter()
        .map(|(_, part)| &part[..])
        .flat_map(json::fields)
        .map(|(id, revs)| [id, b":", revs].concat());
    Ok(reply::text(200, json::join(&before, merged, after)))
}

pub async fn bulk_get(mut request: Request, db: DbName) -> Answer {
    let member = Member::or_try_login(&request.caller, &db).await?;
    let body = request.posted_object().await?;
    let wanted = docs_of(&mut request, &body).await?;
    wanted.iter().try_for_each(|doc| checks::wanted_document(doc))?;
    let ids: Vec<String> =
        wanted.iter().map(|doc| json::text_field(doc, "id").unwrap_or_default().into()).collect();
    let kind = request.cluster().kind();
    // Tools send an empty list to see whether the route exists. PouchDB never answers that, so we do.
    if wanted.is_empty() {
        request.caller.require_member(&request.cluster().topology(), &db).await?;
        return Ok(reply::text(200, "{\"results\":[]}"));
    }
    if let Some(id) = ids
        .iter()
        .find(|id| is_own(&request.cluster().topology().map, &db, id) || (id.is_empty() && !kind.is_modern()))
    {
        return Err(Refusal::bad_request(format!("Illegal document id {}", limits::excerpt(id))));
    }
    let query = if kind.takes_latest() { request.query.clone() } else { request.query.without(&["latest"]) };
    let tail = format!("/_bulk_get{}", query.text());
    let call = |copy: &Copy, items: &[usize]| {
        let asked = json::join("{\"docs\":[", items.iter().map(|at| &wanted[*at]), "]}");
        with_failover(copy.at.query(&tail, asked), copy)
    };
    let topology = request.cluster().topology();
    let in_parts = ["multipart/mixed", "multipart/related"].into_iter().find(|kind| request.accepts(kind));
    if let Some(in_parts) = in_parts
        && kind.takes_multipart()
        && !request.accepts("application/json")
    {
        let mark = multipart::new_mark();
        let marking = format!("{{\"id\":\"{mark}\"}}");
        let ask = |copy: Copy, items: Vec<usize>| {
            let runs = items.chunk_by(|a, b| a + 1 == *b);
            let docs = runs.flat_map(|run| run.iter().map(|at| &wanted[*at][..]).chain([marking.as_bytes()]));
            let call = with_failover(copy.at.query(&tail, json::join("{\"docs\":[", docs, "]}")), &copy);
            call.header(ACCEPT, HeaderValue::from_static(in_parts)).open()
        };
        let answers = request.caller.ask_homes(&topology, &db, &ids, ask).await?;
        let mut runs = vec![0; ids.len()];
        for (shard, (items, _)) in answers.iter().enumerate() {
            items.iter().for_each(|at| runs[*at] = shard);
        }
        runs.dedup();
        let responses = answers.into_iter().map(|(_, response)| response).collect();
        return multipart::join(responses, runs, mark, in_parts, (request, topology));
    }
    let cluster = request.cluster();
    let (shared, call, wanted) =
        (&member.filter(|_| remembered::suits(&query, wanted.len())), &call, &wanted);
    let (caller, has_history) = (&request.caller, query.is("revs"));
    let ask = |copy: Copy, items: Vec<usize>| async move {
        let lagging = (cluster.rank(&copy) != Rank::Current).then_some(copy.range);
        let asked = Vec::from_iter(items.iter().map(|at| &wanted[*at][..]));
        let known = match shared {
            Some(member) => remembered::rows(caller, member, &copy, &asked, has_history).await?,
            None => VecDeque::new(),
        };
        let is_known = |place: usize| known.get(place).is_some_and(Option::is_some);
        let others =
            Vec::from_iter((0..items.len()).filter(|place| !is_known(*place)).map(|place| items[place]));
        let reader = if others.is_empty() { None } else { Some(call(&copy, &others).rows().await?) };
        Ok(Results { known, reader, early: HashMap::new(), lagging })
    };
    let answers = request.caller.ask_homes(&topology, &db, &ids, ask).await?;
    let mut source = vec![0; ids.len()];
    let mut shards = Vec::new();
    for (items, results) in answers {
        items.iter().for_each(|at| source[*at] = shards.len());
        shards.push(results);
    }
    let limit =
        if history::is_shown(&query) { request.cluster().database(&db).short_history() } else { None };
    let body = reply::streamed(|mut out| async move {
        out.push("{\"results\":[");
        let mut separator = "";
        for (id, shard) in ids.iter().zip(source) {
            let row = match shards[shard].take(id).await? {
                Some(row) => row,
                None if kind.is_modern() => {
                    return Err(Refusal::bad_gateway("A node did not answer for every document."));
                }
                None => continue,
            };
            // A replicator takes "not found" as final, and a copy that is behind cannot know that.
            if let Some(range) = shards[shard].lagging.filter(|_| says_missing(&row)) {
                return Err(Refusal::unreachable(range));
            }
            out.push(std::mem::replace(&mut separator, ","));
            out.push(limit.map(|limit| history::shortened(&row, limit)).unwrap_or(row));
            out.flush_if_full().await;
        }
        for reader in shards.iter_mut().flat_map(|shard| &mut shard.reader) {
            while reader.advance().await? {}
        }
        out.push("]}\n");
        drop((request, topology));
        Ok(out)
    });
    Ok(reply::with_body(200, body))
}

fn says_missing(row: &[u8]) -> bool {
    let mut errors = json::items(json::field(row, "docs").unwrap_or_default())
        .filter_map(|entry| json::field(entry, "error"));
    errors.any(|error| json::text_field(error, "error").as_deref() == Some("not_found"))
}

/// One shard's results. CouchDB keeps the request's order, but PouchDB groups results by id, so rows that
/// come before they are wanted wait in `early`.
struct Results {
    /// For each item in turn, its row if that is remembered. The node is asked for the others.
    known: VecDeque<Option<Vec<u8>>>,
    reader: Option<RowReader>,
    early: HashMap<String, VecDeque<Vec<u8>>>,
    /// The shard's range, if its copy is not current.
    lagging: Option<Range>,
}

impl Results {
    async fn take(&mut self, id: &str) -> Result<Option<Vec<u8>>, Fault> {
        if let Some(row) = self.known.pop_front().flatten().or_else(|| self.early.get_mut(id)?.pop_front()) {
            return Ok(Some(row));
        }
        while let Some(reader) = &mut self.reader
            && reader.advance().await?
        {
            let row = reader.row();
            match json::text_field(row, "id").unwrap_or_default() {
                found if found == id => return Ok(Some(row.to_vec())),
                found => self.early.entry(found.into()).or_default().push_back(row.to_vec()),
            }
        }
        Ok(None)
    }
}
