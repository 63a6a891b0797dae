//! Mango's `_find`: the shards' documents, merged in the order of the index that they use.

pub mod bookmark;
pub mod index;
mod page;
mod places;
mod summary;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use sectional_cluster::client::ALL_ROWS;
use sectional_cluster::copy::Copy;
use sectional_cluster::{Fault, Topology, design_revs, json};
use sectional_core::{DbName, Refusal, uri};

use self::bookmark::Bookmark;
use self::page::Page;
use self::summary::Outcome;
use crate::fanout;
use crate::fanout::shard_cache::{Question, chunks_of};
use crate::http::limits::BUILD_TIMEOUT;
use crate::http::reply::{self, Answer};
use crate::http::request::{Caller, Request};
use crate::merge::fields::{field_names, lookup, path_of};
use crate::merge::{Opened, Opener, Order, Window};
use crate::routes::checks;

/// The pauses, in milliseconds, between the tries of a query whose shards' documents are out of order.
const PAUSES: [u64; 4] = [0, 50, 250, 1000];

fn count(body: &[u8], name: &str) -> Result<Option<u64>, Refusal> {
    let bad = || {
        Refusal::new(
            400,
            "invalid_non_neg_integer",
            format!("`{name}` must be a number that is not negative."),
        )
    };
    json::field(body, name)
        .map(|_| json::number_field(body, name).map(|count| count.min(1 << 48)).ok_or_else(bad))
        .transpose()
}

/// Turns `$gt` into `$gte` (descending, `$lt` into `$lte`) in a selector that is only a range of the index's
/// one field. Returns the new selector, and the bound as an index key, whose documents must not be shown.
fn widened(selector: &[u8], keyed: &[String], descending: bool) -> Option<(Vec<u8>, Vec<u8>)> {
    let ([name], 1) = (keyed, json::fields(selector).count()) else { return None };
    let (range, [strict, loose]) =
        (json::field(selector, name)?, if descending { ["$lt", "$lte"] } else { ["$gt", "$gte"] });
    let is_bound = |operator: &[u8]| {
        ["$gt", "$gte", "$lt", "$lte"].iter().any(|bound| *bound != loose && json::is_named(operator, bound))
    };
    let bound = json::field(range, strict)?;
    if !json::fields(range).all(|(operator, _)| is_bound(operator)) {
        return None;
    }
    let range = json::with_fields(range, &[(strict, None), (loose, Some(bound))]);
    Some((json::with_fields(selector, &[(name, Some(&range))]), json::join("[", [bound], "]")))
}

/// The body of `_find` or `_explain`, with the `partition` that the URL may name.
async fn query_of(request: &mut Request) -> Result<Bytes, Refusal> {
    let body = request.posted_object().await?;
    checks::find(&body)?;
    match (request.query.get("partition"), json::text_field(&body, "partition")) {
        (Some(key), None) => {
            Ok(json::with_fields(&body, &[("partition", Some(json::quote(key).as_bytes()))]).into())
        }
        (Some(key), Some(other)) if key != other => {
            Err(Refusal::bad_request("The URL and the body name different partitions."))
        }
        _ => Ok(body.clone()),
    }
}

/// The most index rows that the nodes scan for one query. Before 3.5 they scan all of `_all_docs`.
async fn scan_limit(
    caller: &Caller,
    topology: &Topology,
    db: &DbName,
    uses_index: bool,
) -> Result<Option<u64>, Refusal> {
    let limit = caller.cluster().node_settings().scan_limit;
    if limit.is_none() || uses_index {
        return Ok(limit);
    }
    let path = &format!("/_all_docs?key=%22%22&limit={ALL_ROWS}");
    let ask = |copy: Copy| async move {
        Ok(copy.at.get(path).bytes().await.err().and_then(|fault| fault.row_limit()))
    };
    Ok(caller.ask_shard(topology, db, &topology.layout(db).shards[0], ask).await?.1)
}

pub(crate) async fn find(mut request: Request, db: DbName, partition: Option<String>) -> Answer {
    let (began, mut body) = (Instant::now(), query_of(&mut request).await?);
    if let Some(key) = partition
        .or_else(|| json::text_field(&body, "partition").map(String::from).filter(|key| !key.is_empty()))
    {
        let (topology, path) =
            (request.cluster().topology(), format!("/_partition/{}/_find", uri::encode(&key)));
        let ask = |copy: Copy| {
            fanout::send(fanout::with_failover(
                copy.at.query(&path, body.clone()).timeout(BUILD_TIMEOUT),
                &copy,
            ))
        };
        let shard = topology.layout(&db).home(&key);
        return Ok(reply::relay(request.caller.ask_shard(&topology, &db, shard, ask).await?.1));
    }
    let mut pauses = PAUSES.into_iter();
    let (start, rest) = loop {
        let begun = async {
            let (mut page, mut start) =
                (open(&mut request, &db, &body, began).await?, b"{\"docs\":[".to_vec());
            let more = page.fill(&mut start).await?;
            Ok::<_, Refusal>((start, more.then_some(page)))
        };
        match (begun.await, pauses.next()) {
            // The shards may have chosen different indexes, since one is being made or deleted. Or the query allows
            // an index that is older than the documents, whose fields then do not show their places in it.
            (Err(refusal), Some(pause)) if refusal.error == Order::DISORDERED => {
                body = json::with_fields(&body, &[("update", None), ("stale", None)]).into();
                tokio::time::sleep(Duration::from_millis(pause)).await;
            }
            (begun, _) => break begun?,
        }
    };
    let Some(mut page) = rest else { return Ok(reply::text(200, start)) };
    let body = reply::streamed(|mut out| async move {
        out.buffer = start;
        out.flush().await;
        while page.fill(&mut out.buffer).await? {
            out.flush().await;
        }
        drop(request);
        Ok(out)
    });
    Ok(reply::with_body(200, body))
}

/// Asks every shard for its part of a page.
async fn open(request: &mut Request, db: &DbName, body: &[u8], began: Instant) -> Result<Page, Refusal> {
    let (caller, topology, kind) =
        (request.caller.clone(), request.cluster().topology(), request.cluster().kind());
    let layout = topology.layout(db);
    // CouchDB gives the bookmark "nil" for an empty first page, but refuses it in a request.
    if kind.is_modern() && json::field(body, "bookmark") == Some(b"\"nil\"") {
        return Err(Refusal::new(400, "invalid_bookmark", "Invalid bookmark value: \"nil\""));
    }
    let unpack = || json::field(body, "bookmark").map_or(Ok(None), Bookmark::from_json);
    let mut bookmark = request
        .unpack(unpack, |bookmark| bookmark.as_ref().map_or(0, |bookmark| bookmark.size(layout.shards.len())))
        .await?;
    let question = Bytes::from(json::with_fields(body, &[("bookmark", None)]));
    let question =
        if kind.is_modern() { question } else { json::with_fields(&question, &[("r", None)]).into() };
    let fields = json::field(body, "fields").unwrap_or_default();
    // Memory is reserved for each shard's own version of the question, and for a `String` for each part of
    // each name in `fields`.
    request.reserve(question.len() * layout.shards.len() + fields.len() * size_of::<String>() * 2).await?;
    let explain = async |copy: Copy| {
        let ask = copy.at.query("/_explain", question.clone()).bytes();
        caller.cached(Question::of_shard(&copy, "/_explain", &question), ask).await
    };
    let (_, plan) = caller.ask_shard(&topology, db, &layout.shards[0], &explain).await?;
    let (index, usual_limit) =
        (json::field(&plan, "index").unwrap_or_default(), json::number_field(&plan, "limit"));
    let keyed = match json::text_field(index, "type").as_deref() {
        // If the plan has no index, the shards refuse the `_find` themselves.
        Some("special") | None => Vec::new(),
        Some("json") => field_names(lookup(index, &["def".into(), "fields".into()]).unwrap_or_default()),
        _ => {
            return Err(Refusal::not_implemented(
                "Text indexes are not supported: shards' scores cannot be merged.",
            ));
        }
    };
    let is_covering = json::field(&plan, "covering") == Some(b"true");
    let is_partial = lookup(index, &["def".into(), "partial_filter_selector".into()])
        .is_some_and(|filter| filter != b"{}");
    let bounds = ["start_key", "end_key"]
        .map(|name| lookup(&plan, &["mrargs".into(), name.into()]).and_then(json::text).map(String::from));
    // The plan is freed early, since it repeats the selector, which can be large.
    drop(plan);
    let skip = count(body, "skip")?.unwrap_or(0);
    let default_limit = if kind.is_modern() { usual_limit } else { None };
    let limit = count(body, "limit")?.or(default_limit);
    let scan_limit = scan_limit(&caller, &topology, db, !keyed.is_empty()).await?;
    let limit = limit.map(|limit| limit.min(scan_limit.map_or(u64::MAX, |most| most.saturating_sub(skip))));
    let first_sort = json::items(json::field(body, "sort").unwrap_or_default()).next().unwrap_or_default();
    let descending =
        json::fields(first_sort).any(|(_, direction)| json::text(direction).as_deref() == Some("desc"));

    // Merging needs the index's fields and the id, whichever fields the client wants.
    let shown = Some(field_names(fields)).filter(|names| !names.is_empty());
    let fetched = shown.as_ref().map(|shown| {
        // The bookmark uses `_rev`. No index has that field, so asking a covering index for it would make
        // the node read every document.
        let own: &[&str] = if is_covering { &["_id"] } else { &["_id", "_rev"] };
        let mut roots: Vec<&str> =
            shown.iter().chain(&keyed).map(String::as_str).chain(own.iter().copied()).collect();
        roots.sort_unstable();
        roots.dedup();
        let covered =
            |name: &str| name.match_indices('.').any(|(dot, _)| roots.binary_search(&&name[..dot]).is_ok());
        serde_json::json!(roots.iter().filter(|name| !covered(name)).collect::<Vec<_>>()).to_string()
    });
    let mut sent = json::with_fields(&question, &[("skip", None), ("limit", None)]);
    if let Some(fetched) = &fetched {
        sent = json::with_fields(&sent, &[("fields", Some(fetched.as_bytes()))]);
    }
    if kind.is_modern() {
        sent = json::with_fields(&sent, &[("execution_stats", Some(b"true"))]);
    }
    // PouchDB takes its page first, and only then drops the documents that `$gt` leaves out.
    let widened = match json::field(body, "selector") {
        Some(selector) if !kind.fills_find_limit() => widened(selector, &keyed, descending),
        _ => None,
    };
    if let Some((selector, _)) = &widened {
        sent = json::with_fields(&sent, &[("selector", Some(selector))]);
    }
    let shortcuts = match &mut bookmark {
        Some(bookmark) => {
            bookmark.shortcuts(&caller, &topology, db, if is_partial { &[] } else { &keyed }).await
        }
        None => BTreeMap::new(),
    };
    let collation = (!keyed.is_empty()).then(|| caller.sidecar.collations.collation(&topology, false));
    let order = Order { collation, descending, keys: Vec::new() };
    let paths = keyed.iter().map(|name| path_of(name)).collect();
    let (asker, index) = (caller.clone(), Arc::new(places::Index { order: order.clone(), fields: paths }));
    let opener: Opener = Arc::new(move |copy, Window { limit, .. }| {
        let (limit, from) =
            (limit.map(|limit| limit.to_string()), shortcuts.get(&copy.range).map(|from| json::quote(from)));
        let body = json::with_fields(
            &sent,
            &[
                ("limit", limit.as_ref().map(String::as_bytes)),
                ("bookmark", from.as_ref().map(String::as_bytes)),
            ],
        );
        let (asker, index, body) = (asker.clone(), index.clone(), Bytes::from(body));
        Box::pin(async move {
            let ask = chunks_of(copy.at.query("/_find", body.clone()).timeout(BUILD_TIMEOUT));
            let reader = asker.cached_rows(Question::of_shard(&copy, "/_find", &body), ask).await?;
            json::field(reader.frame(), "docs")
                .ok_or_else(|| Fault::garbage("it has no list of documents"))?;
            places::placed(asker.cluster().clone(), index, copy, reader).await
        })
    });
    let wanted = if kind.fills_find_limit() { limit.map(|limit| limit + skip) } else { None };
    let mut opened = Opened::all(&caller, &topology, db, opener, wanted, wanted).await?;
    if let Some(bookmark) = &bookmark {
        opened.cursors.iter_mut().for_each(|cursor| cursor.start_after(bookmark.place()));
    }
    let shows_stats = json::field(body, "execution_stats") == Some(b"true");
    let mut guests = Vec::new();
    if shows_stats && keyed.is_empty() && layout.shards.len() > 1 && kind.is_modern() {
        let [from, to] = &bounds;
        let from = bookmark
            .as_ref()
            .map(|bookmark| String::from_utf8_lossy(&bookmark.place().id).into_owned())
            .or(from.clone());
        let to = to.as_ref().filter(|to| *to != "<MAX>");
        let (low, high) = if descending {
            (to, from.as_ref().filter(|from| *from != "<MAX>"))
        } else {
            (from.as_ref(), to)
        };
        for cursor in &opened.cursors {
            let mut ids = Vec::from_iter(design_revs(&cursor.copy).await?.into_keys());
            ids.retain(|id| {
                layout.home(id).range != cursor.copy.range
                    && low.is_none_or(|low| id >= low)
                    && high.is_none_or(|high| id <= high)
            });
            guests.push(ids);
        }
    }
    let shown = shown.map(|names| names.iter().map(|name| path_of(name)).collect());
    Ok(Page {
        merge: opened.merge(order).await?,
        shown,
        dropped: widened.map(|(_, key)| key),
        skip,
        left: limit.unwrap_or(u64::MAX),
        outcome: Outcome {
            taken: 0,
            returned: 0,
            guests: 0,
            threshold: caller.cluster().node_settings().scan_warning,
            scan_limit,
            wanted: wanted.unwrap_or(u64::MAX),
        },
        guests,
        shows_stats,
        bookmark,
        began,
    })
}
