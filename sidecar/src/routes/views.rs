//! Views and `_all_docs`: from a request to a streamed reply with its ETag.

mod builtin;
mod by_id;
mod design;
mod documents;
mod listing;
mod overflow;
pub mod pages;
mod params;
mod partition;
mod queries;
mod reduce;
mod sorted;
mod spelling;

use std::sync::Arc;
use std::time::Duration;

use hyper::Method;
use sectional_cluster::client::{Call, Health};
use sectional_cluster::copy::Copy;
use sectional_cluster::{Position, Topology};
use sectional_core::route::Source;
use sectional_core::{DbName, Refusal, uri};

pub use design::Designs;

use self::design::Design;
use self::listing::Listing;
use self::params::Params;
use crate::http::etag;
use crate::http::limits::{BUILD_TIMEOUT, LAST_STALL, STALL};
use crate::http::memory::Weight;
use crate::http::reply::{self, Answer, CHUNK, WithHeader};
use crate::http::request::{Caller, Request, checked_object};
use crate::routes::{databases, guests};

/// A reply up to this size can be held whole, and then its ETag is a hash of its bytes.
const HELD_REPLY: usize = 512 << 10;

/// The pauses, in milliseconds, between the tries of a query that meets an edit of its design document.
const PAUSES: [u64; 11] = [0, 5, 10, 20, 50, 100, 200, 400, 800, 1500, 2000];

/// An index of one database, and who is reading it.
#[derive(Clone)]
struct Index {
    caller: Caller,
    topology: Arc<Topology>,
    db: DbName,
    source: Source,
    /// The partition that the path names.
    partition: Option<String>,
    /// For a view whose rows are merged, the revision of its design document that all of them must be of.
    design: Option<Arc<Design>>,
}

/// How often a query has met an edit of its design document.
#[derive(Default)]
struct Tries(usize);

impl Tries {
    /// Returns when a query that failed should be tried again, or else gives the refusal for its client.
    async fn again(&mut self, index: &Index, refusal: Refusal) -> Result<(), Refusal> {
        // The refusal may follow from a revision that is gone, or that the client may not read.
        let refusal = match index.confirm_design().await {
            Err(newer) if newer == design::edited() || newer.status < 500 => newer,
            _ => refusal,
        };
        let Some(pause) = PAUSES.get(self.0).filter(|_| refusal == design::edited()) else {
            return Err(refusal);
        };
        self.0 += 1;
        tokio::time::sleep(Duration::from_millis(*pause)).await;
        Ok(())
    }
}

impl Index {
    /// Settles on a revision of the design document, unless one shard answers each of the queries by itself.
    async fn assume_design(&mut self, queries: &[Params]) -> Result<(), Refusal> {
        if let Source::View { design, .. } = &self.source
            && queries.iter().any(|params| partition::shard_of(self, params).is_none())
        {
            self.design = Some(Design::assumed(&self.caller, &self.topology, &self.db, design).await?);
        }
        Ok(())
    }

    /// Fails if a shard that has begun to answer may have gone by another revision than the assumed one.
    async fn confirm_design(&self) -> Result<(), Refusal> {
        match &self.design {
            Some(design) => design.confirm(&self.caller, &self.topology, &self.db).await,
            None => Ok(()),
        }
    }

    /// Whether any node reads `keys` with one key as `key`. Nodes differ during an upgrade, and then either
    /// reading gives an answer that some node would give.
    fn takes_one_key_as_key(&self) -> bool {
        self.topology
            .map
            .nodes
            .keys()
            .any(|node| self.topology.health(node).is_some_and(Health::takes_one_key_as_key))
    }

    /// Whether a node may have a `query_limit` below this limit.
    fn may_refuse(&self, limit: u64) -> bool {
        self.caller.cluster().node_settings().row_limit.is_some_and(|most| limit > most)
    }

    fn path(&self) -> String {
        let below = match &self.source {
            Source::AllDocs => "/_all_docs".into(),
            Source::DesignDocs => "/_design_docs".into(),
            Source::LocalDocs => "/_local_docs".into(),
            Source::View { design, name } => {
                format!("{}/_view/{}", uri::doc_path(design, None), uri::encode(name))
            }
        };
        self.partition.as_ref().map_or(String::new(), |key| format!("/_partition/{}", uri::encode(key)))
            + &below
    }
}

/// The request to one copy. Each parameter goes where the client put it: in the query, or in the body.
fn call(copy: &Copy, path: &str, params: &Params) -> Call {
    let tail = format!("{path}{}", params.query.text());
    let call =
        if params.body == "{}" { copy.at.get(&tail) } else { copy.at.query(&tail, params.body.clone()) };
    // Only a view has an index to wait for.
    let may_build = copy.at.patient || path.contains("/_view/");
    call.timeout(if may_build { BUILD_TIMEOUT } else { 2 * STALL }).silence(LAST_STALL)
}

pub async fn answer(
    mut request: Request,
    db: DbName,
    source: Source,
    queries: bool,
    partition: Option<String>,
) -> Answer {
    let mut body = if request.method == Method::POST {
        request.bytes(Weight::Edited).await?
    } else {
        Default::default()
    };
    if request.method == Method::POST && (!queries || matches!(source, Source::View { .. })) {
        request.require_json_type()?;
    }
    body = if body.is_empty() { "{}".into() } else { checked_object(body)? };
    let index = Index {
        caller: request.caller.clone(),
        topology: request.cluster().topology(),
        db,
        source,
        partition,
        design: None,
    };
    request.reserve_for_shards(request.query.size(), index.topology.layout(&index.db).shards.len()).await?;
    if index.partition.is_some() {
        // CouchDB reads these parameters in the order of their names, and only the first of each.
        request.query.0.sort_by(|a, b| a.0.cmp(&b.0));
        request.query.0.dedup_by(|a, b| a.0 == b.0);
    }
    if queries {
        return queries::answer(request, index, body).await;
    }
    let params = Params::of_request(&mut request, &index, body).await?;
    single(request, index, params).await
}

/// Where every shard's feed of changes ends, read before the rows are.
struct State {
    nodes: Vec<sectional_core::NodeId>,
    /// The reply's `update_seq`, if one of its queries asks for that.
    token: Option<String>,
    /// Text that changes with every write and purge, from which the ETag is made.
    fingerprint: String,
}

async fn state_of(index: &Index, queries: &[Params]) -> Result<State, Refusal> {
    let (caller, layout) = (&index.caller, index.topology.layout(&index.db));
    let wants_seq = queries.iter().any(|params| params.is("update_seq"));
    let is_stale = matches!(index.source, Source::View { .. })
        && queries.iter().any(|params| params.is("update_seq") && params.is_stale());
    let read = |copy: Copy| async move {
        let (info, mut end) = databases::info::read(caller, None, &copy).await?;
        if wants_seq {
            let guests = guests::of(caller, layout, &copy, Some(&end.segment.position)).await?;
            if is_stale {
                // A reader that follows the feed from here must get what the index has yet to take in.
                let tail = index.path() + "?stale=ok&limit=0&reduce=false&update_seq=true";
                let reached = copy.at.get(&tail).parse::<serde_json::Value>().await?;
                end.segment.position = reached.get("update_seq").map_or(end.segment.position, Position::of);
            }
            end.guests = guests;
        }
        Ok((info.fields["purge_seq"].to_string(), end))
    };
    let answers = caller.ask_all(&index.topology, &index.db, read).await?;
    let (nodes, (purges, ends)): (_, (Vec<_>, Vec<_>)) =
        answers.into_iter().map(|(copy, answer)| (copy.node, answer)).unzip();
    let token = databases::info::seq_of(&ends);
    Ok(State { nodes, fingerprint: format!("{token}{purges:?}"), token: wants_seq.then_some(token) })
}

async fn single(request: Request, mut index: Index, params: Params) -> Answer {
    // Whether the ETag can be made from `State`. It cannot be for:
    // - a stale index, which can move on with no write, or `_local` documents, which are not in the feed;
    // - CouchDB's own databases, whose rows need more rights than the membership that reading `State` needs;
    // - a partition, whose rows must not wait for the other shards.
    let follows_writes = !params.is_stale()
        && index.source != Source::LocalDocs
        && !index.topology.map.is_on_every_node(&index.db)
        && partition::shard_of(&index, &params).is_none();
    let (mut state, mut tries) = (None, Tries::default());
    // Reading `State` asks every shard a second time, so a reply that looks short is hashed instead.
    let mut needs_state = params.is("update_seq") || (follows_writes && !params.looks_short());
    loop {
        if needs_state {
            state = Some(state_of(&index, std::slice::from_ref(&params)).await?);
        }
        let asked = index.path() + &params.query.text();
        let mut tag = match &state {
            Some(state) if follows_writes => {
                Some(etag::of(&[asked.as_bytes(), &params.body, state.fingerprint.as_bytes()]))
            }
            _ => None,
        };

        if let Some(unchanged) = tag.as_ref().and_then(|tag| etag::not_modified(&request, tag)) {
            return Ok(unchanged);
        }
        index.assume_design(std::slice::from_ref(&params)).await?;
        let mut rows = Vec::new();
        let begun = async {
            let mut listing =
                Listing::open(&index, &params, state.as_ref().and_then(|state| state.token.clone())).await?;
            let more = listing.fill(&mut rows, if tag.is_some() { CHUNK } else { HELD_REPLY }).await?;
            Ok((listing, more))
        };
        let (listing, more) = match begun.await {
            Ok(begun) => begun,
            Err(refusal) => {
                tries.again(&index, refusal).await?;
                continue;
            }
        };
        if more && follows_writes && !needs_state {
            needs_state = true;
            continue;
        }
        // The tag describes the copies that `state` was read from, and not rows from any others.
        if state.as_ref().is_none_or(|state| !listing.is_read_from(&state.nodes)) {
            tag = None;
        }
        let mut start = listing.head();
        start.append(&mut rows);
        if !more {
            start.extend_from_slice(b"\r\n]}\n");
            return Ok(etag::reply(&request, start, tag));
        }
        let body = reply::streamed(|mut out| async move {
            out.buffer = start;
            out.flush().await;
            listing.write_rest(&mut out).await?;
            out.push("\n");
            drop(request);
            Ok(out)
        });
        return Ok(tag
            .into_iter()
            .fold(reply::with_body(200, body), |response, tag| response.with("etag", tag)));
    }
}
