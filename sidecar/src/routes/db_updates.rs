//! `_db_updates`: the nodes' own logs of their databases, under the names that clients know.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::join_all;
use sectional_cluster::replicator::seq_param;
use sectional_cluster::{Position, json};
use sectional_core::{DbName, NodeId, Range, Refusal, hash};
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::http::reply::{self, Answer};
use crate::http::request::{Caller, Request};
use crate::routes::changes::{self, FeedFormat, Style};
use crate::routes::token::{Segment, Token};

const POLL: Duration = Duration::from_millis(500);
/// The most events that are read from a node at a time.
const PAGE: u64 = 10_000;
/// The events whose databases are loaded together.
const LOADED_AT_ONCE: usize = 200;

/// Each node's position, under the hash of its name.
struct Place(BTreeMap<u32, String>);

impl Place {
    fn token(&self) -> Token {
        let segment = |(node, seq): (&u32, &String)| {
            Some(Segment {
                range: Range::new(*node, *node)?,
                copy: 0,
                position: Position::Opaque(seq.clone()),
            })
        };
        Token(self.0.iter().filter_map(segment).collect())
    }
}

/// Reads on from `place`, and returns rows with the token that follows each. A node that is down
/// keeps its position, and the other copies report the same events meanwhile. Also says whether a node has more.
async fn read(
    caller: &Caller,
    place: &mut Place,
    from_now: bool,
    limit: u64,
) -> Result<(Vec<(Vec<u8>, String)>, bool), Refusal> {
    let topology = caller.cluster().topology();
    let roots = topology.roots(&caller.headers);
    let since = |node: &NodeId| {
        if from_now {
            "now".into()
        } else {
            place.0.get(&hash(node)).map_or("0".into(), |seq| seq_param(&json!(seq)))
        }
    };
    let replies = join_all(roots.iter().map(|(node, root)| {
        root.get(&format!("/_db_updates?limit={PAGE}&since={}", since(node))).parse::<Value>()
    }))
    .await;
    if replies.iter().all(Result::is_err)
        || replies.iter().any(|reply| reply.as_ref().is_err_and(|fault| !fault.is_transient()))
    {
        let faults = replies.into_iter().filter_map(Result::err);
        return Err(faults
            .min_by_key(|fault| fault.is_transient())
            .map_or(Refusal::timeout(), Refusal::from));
    }
    let is_silent =
        |node: &NodeId| roots.iter().zip(&replies).any(|((name, _), reply)| name == node && reply.is_err());
    let own = topology.map.databases.values().flat_map(|layout| &layout.shards);
    let mut shards = own.map(|shard| (shard.range, &shard.copies[..])).chain(topology.map.usual_shards());
    if let Some((unheard, _)) = shards.find(|(_, nodes)| nodes.iter().all(is_silent)) {
        return Err(Refusal::unreachable(unheard));
    }
    let (mut rows, mut seen, mut has_more) = (Vec::new(), BTreeSet::<(DbName, String)>::new(), false);
    for ((node, _), reply) in roots.iter().zip(replies).filter_map(|(root, reply)| Some((root, reply.ok()?)))
    {
        let events = reply["results"]
            .as_array()
            .ok_or_else(|| Refusal::bad_gateway("A node sent no list of updates."))?;
        has_more |= events.len() as u64 >= PAGE;
        let mut _loaded;
        for (at, event) in events.iter().enumerate() {
            if rows.len() as u64 >= limit {
                return Ok((rows, false));
            }
            if at % LOADED_AT_ONCE == 0 {
                let names =
                    events[at..].iter().take(LOADED_AT_ONCE).filter_map(|event| event["db_name"].as_str());
                _loaded = caller.cluster().open_copies(&Vec::from_iter(names)).await?;
            }
            place.0.extend(event["seq"].as_str().map(|seq| (hash(node), seq.into())));
            let Some((db, range)) =
                event["db_name"].as_str().and_then(|name| caller.cluster().parse_copy_name(name))
            else {
                continue;
            };
            let kind = event["type"].as_str().unwrap_or_default().to_string();
            if seen.contains(&(db.clone(), kind.clone())) {
                continue;
            }
            // Jobs create and delete copies of live databases, and clients must not see those events.
            let is_real = match kind.as_str() {
                "deleted" => match caller.require_member(&topology, &db).await {
                    Err(refusal) if refusal == Refusal::no_database() => true,
                    exists => exists.map(|()| false)?,
                },
                _ => topology.layout(&db).shard(range).is_some(),
            };
            if is_real {
                let seq = place.token().to_string();
                rows.push((
                    json::with_fields(
                        json!({ "db_name": db, "type": kind }).to_string().as_bytes(),
                        &[("seq", Some(json::quote(&seq).as_bytes()))],
                    ),
                    seq,
                ));
                seen.insert((db, kind));
            }
        }
        place.0.extend(reply["last_seq"].as_str().map(|seq| (hash(node), seq.into())));
    }
    Ok((rows, has_more))
}

pub async fn feed(mut request: Request) -> Answer {
    request.caller.require_admin().await?;
    let format = FeedFormat::of(&request)?;
    if request.query.is("descending") {
        return Err(Refusal::not_implemented("Events on different nodes have no common order to reverse."));
    }
    format.admit(&mut request)?;
    let (since, mut left) =
        (changes::since_of(&mut request, 1).await?, request.query.number("limit")?.unwrap_or(u64::MAX));
    let mut place = Place(
        since
            .iter()
            .flat_map(|since| &since.at.0)
            .map(|segment| (segment.range.begin(), segment.position.since()))
            .collect(),
    );
    let (mut rows, mut has_more) = read(&request.caller, &mut place, since.is_none(), left).await?;
    let style = format.style;
    let body = reply::streamed(|mut out| async move {
        let (mut sent, mut quiet_since) = (false, Instant::now());
        format.begin(&mut out);
        loop {
            for (row, seq) in rows {
                format.row(&mut out, !std::mem::replace(&mut sent, true), &row, &seq);
                (left, quiet_since) = (left - 1, Instant::now());
            }
            let over =
                left == 0 || (style == Style::Normal && !has_more) || (style == Style::Longpoll && sent);
            let pause = tokio::time::sleep(POLL);
            if over || !(has_more || format.idle(&request.caller.sidecar, &mut out, quiet_since, pause).await)
            {
                break;
            }
            out.flush_if_full().await;
            (rows, has_more) = read(&request.caller, &mut place, false, left).await?;
        }
        format.end(&mut out, &format!("\"last_seq\":\"{}\"", place.token()));
        drop(request);
        Ok(out)
    });
    Ok(FeedFormat::respond(style, body))
}
