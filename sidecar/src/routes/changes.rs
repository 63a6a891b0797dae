//! `_changes`: from a request to a streamed feed.

mod feed;
mod format;
mod track;
mod waiters;
mod watchers;

/// The `seq` of a database.
pub mod token {
    pub use crate::routes::token::*;
}

use bytes::Bytes;
use hyper::Method;
use sectional_cluster::copy::Copy;
use sectional_cluster::json;
use sectional_cluster::replicator::Bridge;
use sectional_core::{DbName, Refusal};
use tokio::time::Instant;

pub(crate) use format::{FeedFormat, Style};
pub(crate) use watchers::Watchers;

use self::feed::Feed;
use crate::http::memory::Weight;
use crate::http::reply::{self, Answer};
use crate::http::request::{Request, checked_object};
use crate::routes::token::{Since, is_foreign};
use crate::shared::Member;

fn since_text(request: &Request) -> &str {
    let given =
        request.header("last-event-id").or(request.query.get("last-event-id")).or(request.query.get("since"));
    given.unwrap_or("0").trim_matches('"')
}

/// Our `seq` for one of a server that the database was imported from, if the import has noted it, and otherwise the start.
async fn place_of(request: &Request, db: &DbName, given: &str) -> Result<String, Refusal> {
    let Some(identity) = request.cluster().identity() else { return Ok("0".into()) };
    let (topology, find) =
        (request.cluster().topology(), |copy: Copy| async move { copy.at.find(Bridge::ID).await });
    let (_, doc) =
        request.caller.ask_shard(&topology, db, topology.layout(db).home(Bridge::ID), find).await?;
    Ok(Bridge::parse(&doc.unwrap_or_default(), db, &identity).cross(given).unwrap_or("0").into())
}

/// The request's `since`, or `None` for `now`.
pub(crate) async fn since_of(request: &mut Request, shards: usize) -> Result<Option<Since>, Refusal> {
    let text = since_text(request).to_string();
    parse_since(request, &text, shards).await
}

async fn parse_since(request: &mut Request, text: &str, shards: usize) -> Result<Option<Since>, Refusal> {
    match text {
        "now" => Ok(None),
        "0" | "" => Ok(Some(Since::default())),
        // Like "0", another server's `seq` says nothing about this one, so the feed starts at its beginning.
        text if is_foreign(text) => Ok(Some(Since::default())),
        text => request.unpack(|| text.parse(), |since: &Since| since.size(shards)).await.map(Some),
    }
}

/// Takes a feed out of the `open_feeds` gauge when dropped.
struct Open(std::sync::Arc<sectional_cluster::Cluster>);

impl Drop for Open {
    fn drop(&mut self) {
        self.0.metrics.open_feeds.dec();
    }
}

pub(crate) async fn answer(mut request: Request, db: DbName) -> Answer {
    let member = Member::or_try_login(&request.caller, &db).await?;
    let mut format = FeedFormat::of(&request)?;
    crate::routes::checks::changes(&request.query)?;
    let body: Option<Bytes> = match request.method {
        Method::POST => Some(request.bytes(Weight::PassedOn).await?)
            .filter(|body| !body.is_empty())
            .map(checked_object)
            .transpose()?,
        _ => None,
    };
    let descending = request.query.is("descending");
    if request.method == Method::HEAD || (descending && format.style == Style::Longpoll) {
        format.style = Style::Normal;
    }
    format.admit(&mut request)?;
    let (limit, interval) =
        (request.query.number("limit")?, request.query.number("seq_interval")?.unwrap_or(1).max(1));
    let limit = limit.map(|limit| if request.cluster().kind().is_modern() { limit } else { limit.max(1) });
    let ours = ["feed", "since", "limit", "heartbeat", "timeout", "seq_interval", "last-event-id"];
    let (query, shards) =
        (request.query.without(&ours), request.cluster().topology().layout(&db).shards.len());
    request.reserve_for_shards(query.size(), shards).await?;
    // A feed lives long, so it keeps copies, and no part of the buffer that the request was read into.
    let (caller, body) = (request.caller.detached(), body.as_deref().map(Bytes::copy_from_slice));
    let since = match since_text(&request) {
        given if is_foreign(given) => Box::pin(place_of(&request, &db, given)).await?,
        given => given.into(),
    };
    let mut feed = Box::new(Feed::new(caller, db, query, body, descending));
    feed.start(member, parse_since(&mut request, &since, shards).await?, limit).await?;
    feed.count_on_from(since.split_once('-').and_then(|(count, _)| count.parse().ok()).unwrap_or(0));
    request.cluster().metrics.open_feeds.inc();
    let (style, open) = (format.style, Open(request.cluster().clone()));
    let (sidecar, permit) = (request.caller.sidecar, request.permit);
    let body = reply::streamed(|mut out| async move {
        let (mut sent, mut quiet_since, mut is_ending) = (0, Instant::now(), false);
        format.begin(&mut out);
        loop {
            let row = match format.beating(&mut out, Box::pin(feed.next())).await {
                // A feed ends in good order when its database is deleted, or its login has run out.
                Err(refusal)
                    if style != Style::Normal
                        && (refusal == Refusal::no_database() || matches!(refusal.status, 401 | 403)) =>
                {
                    break;
                }
                other => other?,
            };
            if let Some(row) = row {
                sent += 1;
                let seq = if sent % interval == 0 { feed.seq() } else { String::new() };
                let quoted = if seq.is_empty() { "null".into() } else { format!("\"{seq}\"") };
                format.row(
                    &mut out,
                    sent == 1,
                    &json::with_fields(&row, &[("seq", Some(quoted.as_bytes()))]),
                    &seq,
                );
                out.flush_if_full().await;
                quiet_since = Instant::now();
                // A feed that is far behind might not get to its end before the sidecar does.
                if !format.is_list() && !descending && *sidecar.stopping.borrow() {
                    break;
                }
                continue;
            }
            let is_over =
                style == Style::Normal || (style == Style::Longpoll && sent > 0) || Some(sent) == limit;
            if is_over || descending || is_ending {
                break;
            }
            is_ending = !format.idle(&sidecar, &mut out, quiet_since, feed.woken()).await;
            if is_ending && !feed.catch_up() {
                break;
            }
        }
        format.end(&mut out, &format!("\"last_seq\":\"{}\",\"pending\":{}", feed.seq(), feed.pending()));
        drop((open, permit));
        Ok(out)
    });
    Ok(FeedFormat::respond(style, body))
}
