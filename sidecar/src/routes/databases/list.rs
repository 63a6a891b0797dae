//! `_all_dbs` and `_dbs_info`.

use futures_util::Stream;
use futures_util::{StreamExt, TryStreamExt, stream};
use hyper::Method;
use sectional_cluster::client::ALL_ROWS;
use sectional_cluster::{Fault, json};
use sectional_core::{DbName, Refusal};
use serde_json::{Value, json};
use std::future::ready;

use super::info;
use crate::http::reply::Response;
use crate::http::reply::{self, Answer};
use crate::http::request::Caller;
use crate::http::request::Request;

/// A listing with more names or infos than this is sent as it is read.
const WHOLE_NAMES: usize = 10_000;
const WHOLE_INFOS: usize = 100;
const INFOS_AT_ONCE: usize = 8;

/// How many names a listing may have. Whether `query_limit` applies to `_all_dbs` differs by version, so a
/// node is asked.
async fn limit_of(request: &Request) -> Result<u64, Refusal> {
    let given = request.query.number("limit")?;
    if request.cluster().node_settings().row_limit.is_none() {
        return Ok(given.unwrap_or(u64::MAX));
    }
    let path = format!("/_all_dbs?startkey=%22~%22&limit={}", given.unwrap_or(ALL_ROWS));
    match request.caller.ask_any(|root| root.get(&path).bytes()).await {
        Err(refusal) if given.is_none() => Fault::from(refusal.clone()).row_limit().ok_or(refusal),
        Err(refusal) => Err(refusal),
        Ok(_) => Ok(given.unwrap_or(u64::MAX)),
    }
}

async fn names(request: &Request) -> Result<impl Stream<Item = Result<DbName, Refusal>> + use<>, Refusal> {
    let query = &request.query;
    let key = |name: &str, other: &str| {
        let parsed = query
            .get(name)
            .or(query.get(other))
            .or(query.get("key"))
            .map(serde_json::from_str::<Value>)
            .transpose();
        parsed
            .map(|key| key.and_then(|key| key.as_str().map(String::from)))
            .map_err(|_| Refusal::bad_request("invalid UTF-8 JSON"))
    };
    let (start, end) = (key("startkey", "start_key")?, key("endkey", "end_key")?);
    let (skip, limit) = (query.number("skip")?.unwrap_or(0), limit_of(request).await?);
    let (is_descending, has_end) = (query.is("descending"), query.get("inclusive_end") != Some("false"));
    let names =
        request.cluster().lifecycle.list(&request.caller.headers, start.as_deref(), is_descending).await?;
    let wanted = skip.saturating_add(limit) as usize;
    let pages = stream::try_unfold(names, move |mut names| async move {
        // A page may be of deleted databases alone, so a short listing is not read by single names.
        let page = names.next(wanted.max(20)).await?;
        Ok::<_, Refusal>(page.map(|page| (stream::iter(page).map(Ok), names)))
    });
    let is_before_end = move |name: &DbName| match end.as_deref().map(|end| name.as_str().cmp(end)) {
        Some(order) if order.is_eq() => has_end,
        Some(order) => order.is_gt() == is_descending,
        None => true,
    };
    let mut unwanted = 0..skip;
    let names = pages.try_flatten().try_take_while(move |name| ready(Ok(is_before_end(name))));
    Ok(names.try_skip_while(move |_| ready(Ok(unwanted.next().is_some()))).take(limit as usize))
}

/// Answers with an array. Up to `most` rows are given to `whole`, and more are streamed.
async fn array<T: serde::Serialize + Send + 'static>(
    rows: impl Stream<Item = Result<T, Refusal>> + Send + 'static,
    most: usize,
    whole: impl FnOnce(String) -> Response,
) -> Answer {
    let mut rows = rows.boxed();
    let first: Vec<T> = rows.by_ref().take(most + 1).try_collect().await?;
    let (is_whole, text) = (first.len() <= most, json!(first).to_string());
    if is_whole {
        return Ok(whole(text));
    }
    let body = reply::streamed(|mut out| async move {
        out.push(&text[..text.len() - 1]);
        out.flush().await;
        while let Some(row) = rows.try_next().await? {
            out.push(format!(",{}", json!(row)));
            out.flush_if_full().await;
        }
        out.push("]\n");
        Ok(out)
    });
    Ok(reply::with_body(200, body))
}

pub async fn all_dbs(request: Request) -> Answer {
    let names = names(&request).await?;
    array(names, WHOLE_NAMES, move |text| crate::http::etag::reply(&request, text.into(), None)).await
}

pub async fn dbs_info(mut request: Request) -> Answer {
    let keys = if request.method == Method::POST {
        // A node's settings say who may list databases, and the same holds here.
        request.caller.ask_any(|root| root.get("/_all_dbs?limit=0").bytes()).await?;
        let body = request.posted_object().await?;
        let keys =
            json::field(&body, "keys").ok_or_else(|| Refusal::bad_request("`keys` member must exist."))?;
        if json::items(keys).count() as u64 > request.cluster().node_settings().dbs_info_keys {
            return Err(Refusal::bad_request("too_many_keys"));
        }
        let keys: Vec<String> = serde_json::from_slice(keys)
            .map_err(|_| Refusal::bad_request("`keys` member must be an array of names."))?;
        stream::iter(keys).map(Ok).boxed()
    } else {
        names(&request).await?.map_ok(|db| db.to_string()).boxed()
    };
    let caller = request.caller.clone();
    // Each part is read to its end before it is sent. A row that waited for a slow client could hold a copy's lock.
    let read = move |keys: Vec<String>| {
        let rows = Vec::from_iter(keys.into_iter().map(|key| row(caller.clone(), key)));
        stream::iter(rows).buffered(INFOS_AT_ONCE).try_collect::<Vec<_>>()
    };
    let parts = keys.try_chunks(WHOLE_INFOS / 2).map_err(|error| error.1).and_then(read);
    let rows = parts.map_ok(|rows| stream::iter(rows).map(Ok)).try_flatten();
    array(rows, WHOLE_INFOS, |text| reply::text(200, text)).await
}

async fn row(caller: Caller, key: String) -> Result<Value, Refusal> {
    let Ok(db) = DbName::new(&key) else { return Ok(json!({ "key": key, "error": "not_found" })) };
    let _loaded = caller.cluster().open_briefly(&db).await?;
    match info::of(&caller, None, &caller.cluster().topology(), &db).await {
        Ok(info) => Ok(json!({ "key": key, "info": info })),
        Err(refusal) if refusal.status == 404 => Ok(json!({ "key": key, "error": "not_found" })),
        Err(refusal) => Err(refusal),
    }
}
