//! `_all_dbs` and `_dbs_info`.

use futures_util::{StreamExt, TryStreamExt, stream};
use hyper::Method;
use sectional_cluster::client::ALL_ROWS;
use sectional_cluster::{Fault, json};
use sectional_core::{DbName, Refusal};
use serde_json::{Value, json};

use super::info;
use crate::http::reply::{self, Answer};
use crate::http::request::Request;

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

async fn names(request: &Request) -> Result<Vec<DbName>, Refusal> {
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
    let all = request.cluster().databases(&request.cluster().topology(), &request.caller.headers).await?;
    let (mut names, descending): (Vec<DbName>, bool) = (all.into_iter().collect(), query.is("descending"));
    if descending {
        names.reverse();
    }
    let order = |name: &DbName, key: &String| {
        if descending { key.as_str().cmp(name) } else { name.as_str().cmp(key) }
    };
    let before_end = |order: std::cmp::Ordering| {
        order.is_lt() || (order.is_eq() && query.get("inclusive_end") != Some("false"))
    };
    names.retain(|name| {
        start.as_ref().is_none_or(|key| order(name, key).is_ge())
            && end.as_ref().is_none_or(|key| before_end(order(name, key)))
    });
    Ok(names.into_iter().skip(skip as usize).take(limit as usize).collect())
}

pub async fn all_dbs(request: Request) -> Answer {
    Ok(crate::http::etag::reply(&request, json!(names(&request).await?).to_string().into(), None))
}

pub async fn dbs_info(mut request: Request) -> Answer {
    let keys: Vec<String> = if request.method == Method::POST {
        // A node's settings say who may list databases, and the same holds here.
        request.caller.ask_any(|root| root.get("/_all_dbs?limit=0").bytes()).await?;
        let body = request.posted_object().await?;
        let keys =
            json::field(&body, "keys").ok_or_else(|| Refusal::bad_request("`keys` member must exist."))?;
        if json::items(keys).count() as u64 > request.cluster().node_settings().dbs_info_keys {
            return Err(Refusal::bad_request("too_many_keys"));
        }
        serde_json::from_slice(keys)
            .map_err(|_| Refusal::bad_request("`keys` member must be an array of names."))?
    } else {
        names(&request).await?.iter().map(DbName::to_string).collect()
    };
    let (caller, topology) = (&request.caller, &request.cluster().topology());
    let row = |key: String| async move {
        let Ok(db) = DbName::new(&key) else { return Ok(json!({ "key": key, "error": "not_found" })) };
        match info::of(caller, None, topology, &db).await {
            Ok(info) => Ok(json!({ "key": key, "info": info })),
            Err(refusal) if refusal.status == 404 => Ok(json!({ "key": key, "error": "not_found" })),
            Err(refusal) => Err(refusal),
        }
    };
    Ok(reply::json(200, &stream::iter(keys).map(row).buffered(4).try_collect::<Vec<Value>>().await?))
}
