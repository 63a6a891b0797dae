//! `_changes`: its parameters, and the four ways of writing the feed.

mod feed;
pub mod token;
mod watchers;

use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use hyper::Method;
use sectional_cluster::json;
use sectional_core::{DbName, Refusal};
use tokio::time::{Instant, sleep_until, timeout};

pub(crate) use watchers::Watchers;

use self::feed::Feed;
use self::token::Token;
use crate::reply::{self, Answer, Out, WithHeader};
use crate::request::{Query, Request, checked_object};

/// CouchDB's default for both `timeout` and `heartbeat=true`.
const MINUTE: Duration = Duration::from_secs(60);
/// How often CouchDB shows that it is still reading a feed that has no `heartbeat`.
const SCAN_BEAT: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Style {
    Normal,
    Longpoll,
    Continuous,
    EventSource,
}

/// How a feed is written, and how long it waits.
pub(crate) struct Manner {
    pub style: Style,
    heartbeat: Option<Duration>,
    timeout: Duration,
}

impl Manner {
    pub fn of(query: &Query) -> Result<Manner, Refusal> {
        let style = match query.get("feed") {
            None | Some("normal") => Style::Normal,
            Some("longpoll") => Style::Longpoll,
            Some("continuous" | "live") => Style::Continuous,
            Some("eventsource") => Style::EventSource,
            Some(_) => {
                return Err(Refusal::bad_request(
                    "Supported `feed` types: normal, continuous, live, longpoll, eventsource",
                ));
            }
        };
        let millis = |name| {
            Ok::<_, Refusal>(query.number(name)?.map(|millis| Duration::from_millis(millis.min(1 << 32))))
        };
        let heartbeat = match query.get("heartbeat") {
            Some("true") => Some(MINUTE),
            Some("false") => None,
            _ => millis("heartbeat")?.map(|every| every.clamp(Duration::from_millis(10), MINUTE)),
        };
        Ok(Manner { style, heartbeat, timeout: millis("timeout")?.unwrap_or(MINUTE).min(10 * MINUTE) })
    }

    pub fn is_list(&self) -> bool {
        matches!(self.style, Style::Normal | Style::Longpoll)
    }

    pub fn begin(&self, out: &mut Out) {
        out.push(if self.is_list() { "{\"results\":[\n" } else { "" });
    }

    pub fn row(&self, out: &mut Out, first: bool, row: &[u8], seq: &str) {
        let (before, after) = match self.style {
            Style::Continuous => ("", "\n".into()),
            Style::EventSource => ("data: ", format!("\nid: {seq}\n\n")),
            _ => (if first { "" } else { ",\n" }, String::new()),
        };
        out.push(before);
        out.push(row);
        out.push(after);
    }

    /// `fields` is the text of the last object's fields.
    pub fn end(&self, out: &mut Out, fields: &str) {
        match self.style {
            Style::Continuous => out.push(format!("{{{fields}}}\n")),
            Style::EventSource => {}
            _ => out.push(format!("\n],\n{fields}}}\n")),
        }
    }

    /// Sends what has been written, and waits for `woken` while it keeps the connection alive.
    /// Says whether the feed goes on. With a heartbeat it has no time-out.
    pub async fn idle(
        &self,
        sidecar: &crate::Sidecar,
        out: &mut Out,
        quiet_since: Instant,
        woken: impl Future<Output = ()>,
    ) -> bool {
        let mut stopping = sidecar.stopping.subscribe();
        let mut woken = std::pin::pin!(woken);
        loop {
            out.flush().await;
            // Beats keep to their schedule, however often the feed is woken for nothing.
            let next = |every: Duration| {
                quiet_since + every * (quiet_since.elapsed().div_duration_f64(every) as u32 + 1)
            };
            tokio::select! {
                biased;
                () = sleep_until(self.heartbeat.map_or(quiet_since + self.timeout, next)) => {}
                _ = stopping.wait_for(|stopping| *stopping) => return false,
                () = &mut woken => return true,
            }
            if self.heartbeat.is_none() {
                return false;
            }
            self.beat(out);
        }
    }

    fn beat(&self, out: &mut Out) {
        out.push(if self.style == Style::EventSource { "event: heartbeat\ndata: \n\n" } else { "\n" });
    }

    /// Keeps the connection alive during `work`: a filter may pass nothing for minutes.
    async fn beating<T>(&self, out: &mut Out, work: impl Future<Output = T>) -> T {
        let mut work = std::pin::pin!(work);
        if let Poll::Ready(done) = futures_util::poll!(&mut work) {
            return done;
        }
        loop {
            match timeout(self.heartbeat.unwrap_or(SCAN_BEAT), &mut work).await {
                Ok(done) => return done,
                Err(_) if self.heartbeat.is_some() || self.is_list() => self.beat(out),
                Err(_) => {}
            }
            out.flush().await;
        }
    }

    /// Moves a feed that may wait from the requests in flight to the open feeds.
    pub fn admit(&self, request: &mut Request) -> Result<(), Refusal> {
        if self.style != Style::Normal {
            let sidecar = &request.caller.sidecar;
            let full = |_| {
                Refusal::unavailable(format!(
                    "The sidecar is at its limit of {} on open feeds.",
                    sidecar.settings.max_feeds
                ))
            };
            request.permits[0] = sidecar.feeds.clone().try_acquire_owned().map_err(full)?;
        }
        Ok(())
    }

    pub fn respond(style: Style, body: sectional_cluster::client::Body) -> reply::Response {
        // nginx must neither hold a feed back nor keep it.
        let response = reply::with_body(200, body).with("cache-control", "no-store");
        match style {
            Style::Normal => response,
            Style::EventSource => {
                response.with("x-accel-buffering", "no").with("content-type", "text/event-stream")
            }
            _ => response.with("x-accel-buffering", "no"),
        }
    }
}

/// A `since`: `None` for `now`.
pub(crate) fn since_of(request: &Request) -> Result<Option<Token>, Refusal> {
    let given =
        request.header("last-event-id").or(request.query.get("last-event-id")).or(request.query.get("since"));
    match given.unwrap_or("0").trim_matches('"') {
        "now" => Ok(None),
        "0" | "" => Ok(Some(Token::default())),
        text => text.parse().map(Some),
    }
}

/// Counts a feed as open for as long as it lives.
struct Open(std::sync::Arc<sectional_cluster::Cluster>);

impl Drop for Open {
    fn drop(&mut self) {
        self.0.metrics.open_feeds.dec();
    }
}

pub(crate) async fn answer(mut request: Request, db: DbName) -> Answer {
    let mut manner = Manner::of(&request.query)?;
    crate::checks::changes(&request.query)?;
    let body: Option<Bytes> = match request.method {
        Method::POST => {
            Some(request.bytes().await?).filter(|body| !body.is_empty()).map(checked_object).transpose()?
        }
        _ => None,
    };
    let descending = request.query.is("descending");
    if request.method == Method::HEAD || (descending && manner.style == Style::Longpoll) {
        manner.style = Style::Normal;
    }
    manner.admit(&mut request)?;
    let (limit, interval) =
        (request.query.number("limit")?, request.query.number("seq_interval")?.unwrap_or(1).max(1));
    let limit = limit.map(|limit| if request.cluster().kind().is_modern() { limit } else { limit.max(1) });
    let ours = ["feed", "since", "limit", "heartbeat", "timeout", "seq_interval", "last-event-id"];
    let mut feed = Feed::new(request.caller.clone(), db, request.query.without(&ours), body, descending);
    feed.start(since_of(&request)?, limit).await?;
    request.cluster().metrics.open_feeds.inc();
    let (style, open) = (manner.style, Open(request.cluster().clone()));
    let body = reply::streamed(|mut out| async move {
        let (mut sent, mut quiet_since) = (0, Instant::now());
        manner.begin(&mut out);
        loop {
            let row = match manner.beating(&mut out, feed.next()).await {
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
                let seq = if sent % interval == 0 { feed.token().to_string() } else { String::new() };
                let quoted = if seq.is_empty() { "null".into() } else { format!("\"{seq}\"") };
                manner.row(
                    &mut out,
                    sent == 1,
                    &json::with_fields(&row, &[("seq", Some(quoted.as_bytes()))]),
                    &seq,
                );
                out.flush_if_full().await;
                quiet_since = Instant::now();
                continue;
            }
            let over = style == Style::Normal
                || (style == Style::Longpoll && sent > 0)
                || Some(sent) == limit
                || descending;
            if over || !manner.idle(&request.caller.sidecar, &mut out, quiet_since, feed.woken()).await {
                break;
            }
        }
        manner.end(&mut out, &format!("\"last_seq\":\"{}\",\"pending\":{}", feed.token(), feed.pending()));
        drop((open, request));
        Ok(out)
    });
    Ok(Manner::respond(style, body))
}
