//! Mango's `_find`: the shards' documents, merged in the order of the index that they use.

pub mod bookmark;
pub mod index;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use sectional_cluster::copy::Copy;
use sectional_cluster::json;
use sectional_core::{DbName, Refusal, uri};

use self::bookmark::Bookmark;
use crate::collate::{Collation, is_same};
use crate::fields::{field_names, lookup, path_of, project};
use crate::limits::BUILD_TIMEOUT;
use crate::merge::{Merge, Opened, Opener, Order};
use crate::reply::{self, Answer, CHUNK};
use crate::request::Request;
use crate::{checks, databases, fanout};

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

/// For a selector that is only a range of the index's one field, and leaves out where it begins:
/// the selector with that value let in, and the value as a key.
fn widened(selector: &[u8], keyed: &[String], descending: bool) -> Option<(Vec<u8>, Vec<u8>)> {
    let ([name], 1) = (keyed, json::fields(selector).count()) else { return None };
    let (range, [strict, loose]) =
        (json::field(selector, name)?, if descending { ["$lt", "$lte"] } else { ["$gt", "$gte"] });
    let is_bound = |operator: &[u8]| {
        ["$gt", "$gte", "$lt", "$lte"].iter().any(|bound| *bound != loose && json::is_named(operator, bound))
    };
    let bound =
        json::field(range, strict).filter(|_| json::fields(range).all(|(operator, _)| is_bound(operator)))?;
    let range = json::with_fields(range, &[(strict, None), (loose, Some(bound))]);
    Some((json::with_fields(selector, &[(name, Some(&range))]), json::join("[", [bound], "]")))
}

pub(crate) async fn find(mut request: Request, db: DbName, partition: Option<String>) -> Answer {
    let (began, body) = (Instant::now(), request.posted_object().await?);
    checks::find(&body)?;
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
    let unpack = || json::field(&body, "bookmark").map_or(Ok(None), Bookmark::from_json);
    let mut bookmark = request
        .unpack(unpack, |bookmark| bookmark.as_ref().map_or(0, |bookmark| bookmark.size(layout.shards.len())))
        .await?;
    let question = Bytes::from(json::with_fields(&body, &[("bookmark", None), ("r", None)]));
    let fields = json::field(&body, "fields").unwrap_or_default();
    // Each shard gets the question with a limit and a bookmark of its own, and each part of a field's name is a string.
    request.reserve(question.len() * layout.shards.len() + fields.len() * size_of::<String>() * 2).await?;
    let (_, plan) = caller
        .ask_shard(&topology, &db, &layout.shards[0], |copy| {
            copy.at.post("/_explain", question.clone()).bytes()
        })
        .await?;
    let (index, usual_limit) =
        (json::field(&plan, "index").unwrap_or_default(), json::number_field(&plan, "limit"));
    let keyed = match json::text_field(index, "type").as_deref() {
        // With no usable index, the shards' own refusal follows.
        Some("special") | None => Vec::new(),
        Some("json") => field_names(lookup(index, &["def".into(), "fields".into()]).unwrap_or_default()),
        _ => {
            return Err(Refusal::not_implemented(
                "Text indexes are not supported: shards' scores cannot be merged.",
            ));
        }
    };
    // The plan repeats the selector.
    drop(plan);
    let skip = count(&body, "skip")?.unwrap_or(0);
    let limit = count(&body, "limit")?.or(usual_limit.filter(|_| kind.is_modern()));
    let first_sort = json::items(json::field(&body, "sort").unwrap_or_default()).next().unwrap_or_default();
    let descending =
        json::fields(first_sort).any(|(_, direction)| json::text(direction).as_deref() == Some("desc"));

    // Merging needs the index's fields and the id, whichever fields the client wants.
    let shown = Some(field_names(fields)).filter(|names| !names.is_empty());
    let fetched = shown.as_ref().map(|shown| {
        let mut roots: Vec<&str> =
            shown.iter().chain(&keyed).map(String::as_str).chain(["_id", "_rev"]).collect();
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
    // PouchDB takes its page first, and only then drops the documents that `$gt` leaves out.
    let widened = json::field(&body, "selector")
        .filter(|_| !kind.fills_find_limit())
        .and_then(|selector| widened(selector, &keyed, descending));
    if let Some((selector, _)) = &widened {
        sent = json::with_fields(&sent, &[("selector", Some(selector))]);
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
        Box::pin(copy.at.post("/_find", body).timeout(BUILD_TIMEOUT).rows())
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
        dropped: widened.map(|(_, key)| key),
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
    /// A key whose documents count towards the page, and are not shown.
    dropped: Option<Vec<u8>>,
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
            self.left -= 1;
            if self.dropped.as_ref().is_some_and(|key| is_same(key, &cursor.place.key)) {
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
            self.returned += 1;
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
