//! Mango's `_find`: the shards' documents, merged in the order of the index that they use.

pub mod bookmark;
pub mod index;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use sectional_cluster::copy::Copy;
use sectional_cluster::json;
use sectional_core::{DbName, Refusal, uri};
use serde_json::Value;

use self::bookmark::Bookmark;
use crate::collate::Collation;
use crate::merge::{Merge, Opened, Opener, Order};
use crate::reply::{self, Answer, CHUNK};
use crate::request::Request;
use crate::views::BUILD_TIMEOUT;
use crate::{databases, fanout};

/// A field's name as a path: parts between dots, where `\.` is a dot within a part.
fn path_of(name: &str) -> Vec<String> {
    name.replace("\\.", "\0").split('.').map(|part| part.replace('\0', ".")).collect()
}

/// The raw value at a path in a document.
pub(crate) fn lookup<'a>(doc: &'a [u8], path: &[String]) -> Option<&'a [u8]> {
    path.iter().try_fold(doc, |value, part| match value.first() {
        Some(b'[') => json::items(value).nth(part.parse().ok()?),
        _ => json::field(value, part),
    })
}

/// What is left of a value when only some paths are kept.
fn project(value: &[u8], paths: &[&[String]]) -> Option<Vec<u8>> {
    if paths.iter().any(|path| path.is_empty()) {
        return Some(value.into());
    }
    let mut names: Vec<&String> = Vec::new();
    paths.iter().for_each(|path| names.extend(Some(&path[0]).filter(|name| !names.contains(name))));
    let field = |name: &String| {
        let below: Vec<&[String]> =
            paths.iter().filter(|path| path[0] == *name).map(|path| &path[1..]).collect();
        Some(
            [
                json::quote(name).as_bytes(),
                b":",
                &project(lookup(value, std::slice::from_ref(name))?, &below)?,
            ]
            .concat(),
        )
    };
    let fields: Vec<_> = names.into_iter().filter_map(field).collect();
    (!fields.is_empty()).then(|| json::join("{", fields, "}"))
}

/// The names in a list of `"name"` or `{"name": direction}`.
fn field_names(list: &Value) -> Vec<String> {
    let name = |field: &Value| {
        field.as_str().or_else(|| field.as_object()?.keys().next().map(String::as_str)).map(String::from)
    };
    list.as_array().into_iter().flatten().filter_map(name).collect()
}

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

pub(crate) async fn find(mut request: Request, db: DbName, partition: Option<String>) -> Answer {
    let (began, body) = (Instant::now(), request.posted_object().await?);
    let (caller, topology, kind) =
        (request.caller.clone(), request.cluster().topology(), request.cluster().kind());
    let layout = topology.map.layout(&db);
    if let Some(key) = partition
        .or_else(|| json::text_field(&body, "partition").map(String::from).filter(|key| !key.is_empty()))
    {
        let path = format!("/_partition/{}/_find", uri::encode(&key));
        let ask = |copy: Copy| fanout::send(copy.at.post(&path, body.clone()).timeout(BUILD_TIMEOUT));
        return Ok(reply::relay(caller.ask_shard(&topology, &db, layout.home(&key), ask).await?.1));
    }
    let mut bookmark = json::field(&body, "bookmark").map(Bookmark::from_json).transpose()?.flatten();
    let question = json::with_fields(&body, &[("bookmark", None), ("r", None)]);
    let (_, plan) = caller
        .ask_shard(&topology, &db, &layout.shards[0], |copy| {
            copy.at.post("/_explain", question.clone()).parse::<Value>()
        })
        .await?;
    let keyed = match plan["index"]["type"].as_str() {
        // With no usable index, the shards' own refusal follows.
        Some("special") | None => Vec::new(),
        Some("json") => field_names(&plan["index"]["def"]["fields"]),
        _ => {
            return Err(Refusal::not_implemented(
                "Text indexes are not supported: shards' scores cannot be merged.",
            ));
        }
    };
    let skip = count(&body, "skip")?.unwrap_or(0);
    let limit = count(&body, "limit")?.or(plan["limit"].as_u64().filter(|_| kind.is_modern()));
    let parsed = |name| {
        json::field(&body, name).and_then(|raw| serde_json::from_slice::<Value>(raw).ok()).unwrap_or_default()
    };
    let descending =
        parsed("sort")[0].as_object().is_some_and(|sort| sort.values().any(|direction| direction == "desc"));

    // Merging needs the index's fields and the id, whichever fields the client wants.
    let shown = Some(field_names(&parsed("fields"))).filter(|names| !names.is_empty());
    let fetched = shown.as_ref().map(|shown| {
        let mut roots: Vec<&str> =
            shown.iter().chain(&keyed).map(String::as_str).chain(["_id", "_rev"]).collect();
        roots.sort_unstable();
        roots.dedup();
        let covered = |name: &str| {
            roots.iter().any(|root| name.strip_prefix(root).is_some_and(|rest| rest.starts_with('.')))
        };
        serde_json::json!(roots.iter().filter(|name| !covered(name)).collect::<Vec<_>>()).to_string()
    });
    let mut sent = json::with_fields(&question, &[("skip", None), ("limit", None)]);
    if let Some(fetched) = &fetched {
        sent = json::with_fields(&sent, &[("fields", Some(fetched.as_bytes()))]);
    }
    let shortcuts = match &mut bookmark {
        Some(bookmark) => bookmark.shortcuts(&caller, &topology, &db).await,
        None => BTreeMap::new(),
    };
    let opener: Opener = Arc::new(move |copy, limit| {
        let (limit, from) =
            (limit.map(|limit| limit.to_string()), shortcuts.get(&copy.range).map(|from| json::quote(from)));
        let body = json::with_fields(
            &sent,
            &[
                ("limit", limit.as_ref().map(String::as_bytes)),
                ("bookmark", from.as_ref().map(String::as_bytes)),
            ],
        );
        copy.at.post("/_find", body).timeout(BUILD_TIMEOUT)
    });
    let wanted = limit.map(|limit| limit + skip).filter(|_| kind.fills_find_limit());
    let mut opened = Opened::all(&caller, &topology, &db, opener, wanted, wanted).await?;
    if let Some(bookmark) = &bookmark {
        opened.cursors.iter_mut().for_each(|cursor| cursor.start_after(bookmark.place()));
    }
    let collation = (!keyed.is_empty()).then(|| Collation::of(kind, false));
    let order = Order {
        collation,
        descending,
        keys: Vec::new(),
        fields: Some(keyed.iter().map(|name| path_of(name)).collect()),
    };
    let shown = shown.map(|names| names.iter().map(|name| path_of(name)).collect());
    let mut page = Page {
        merge: opened.merge(order).await?,
        shown,
        skip,
        left: limit.unwrap_or(u64::MAX),
        returned: 0,
        bookmark,
        began,
    };
    let mut start = b"{\"docs\":[".to_vec();
    if !page.fill(&mut start).await? {
        return Ok(reply::text(200, start));
    }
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

struct Page {
    merge: Merge,
    shown: Option<Vec<Vec<String>>>,
    skip: u64,
    left: u64,
    returned: u64,
    bookmark: Option<Bookmark>,
    began: Instant,
}

impl Page {
    /// Appends a chunk of documents, or the last ones and the end. Says whether there is more.
    async fn fill(&mut self, out: &mut Vec<u8>) -> Result<bool, Refusal> {
        while self.left > 0
            && let Some(cursor) = self.merge.next().await?
        {
            let doc = cursor.reader.row();
            self.bookmark.get_or_insert_default().pass(cursor.copy.range, &cursor.place, doc);
            if self.skip > 0 {
                self.skip -= 1;
                continue;
            }
            out.extend_from_slice(if self.returned == 0 { b"\r\n" } else { b",\r\n" });
            match &self.shown {
                Some(paths) => out.extend(
                    project(doc, &paths.iter().map(Vec::as_slice).collect::<Vec<_>>())
                        .unwrap_or(b"{}".into()),
                ),
                None => out.extend_from_slice(doc),
            }
            (self.left, self.returned) = (self.left - 1, self.returned + 1);
            if out.len() >= CHUNK {
                return Ok(true);
            }
        }
        self.merge.drain().await?;
        let frames = || self.merge.shards.cursors.iter().map(|cursor| cursor.reader.frame());
        out.extend(
            format!(
                "\r\n],\r\n\"bookmark\":\"{}\"",
                self.bookmark.as_ref().map_or("nil".into(), Bookmark::to_string)
            )
            .bytes(),
        );
        let mut stats = databases::info::sum(
            frames().filter_map(|frame| serde_json::from_slice(json::field(frame, "execution_stats")?).ok()),
        );
        if stats.is_object() {
            stats["results_returned"] = self.returned.into();
            stats["execution_time_ms"] = (self.began.elapsed().as_micros() as f64 / 1000.0).into();
            out.extend(format!(",\r\n\"execution_stats\":{stats}").bytes());
        }
        if let Some(warning) = frames().find_map(|frame| json::field(frame, "warning")) {
            out.extend([b",\r\n\"warning\":", warning].concat());
        }
        out.extend_from_slice(b"}\n");
        Ok(false)
    }
}
