//! The four ways of writing a feed, and how long each waits. `_db_updates` shares them.

use std::task::Poll;
use std::time::Duration;

use sectional_core::Refusal;
use sectional_core::route::WORKER_HEADER;
use tokio::time::{Instant, sleep_until, timeout};

use crate::http::reply::{self, Out, WithHeader};
use crate::http::request::Request;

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
pub(crate) struct FeedFormat {
    pub style: Style,
    heartbeat: Option<Duration>,
    timeout: Duration,
    /// The nginx worker that carries the feed.
    worker: Option<u64>,
    opened: Instant,
}

impl FeedFormat {
    pub fn of(request: &Request) -> Result<FeedFormat, Refusal> {
        // `longest` is the default of `timeout` and of `heartbeat=true`, and the most that either can be.
        let (query, longest) = (&request.query, request.cluster().node_settings().changes_timeout);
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
            Some("true") => Some(longest),
            Some("false") => None,
            Some(given) => match given.parse::<i128>() {
                Ok(1..) => Some(millis("heartbeat").ok().flatten().unwrap_or(longest)),
                Ok(_) => {
                    return Err(Refusal::bad_request(
                        "The heartbeat value should be a positive integer (in milliseconds).",
                    ));
                }
                Err(_) => {
                    return Err(Refusal::bad_request(
                        "Invalid heartbeat value. Expecting a positive integer value (in milliseconds).",
                    ));
                }
            },
            None => None,
        };
        let heartbeat = heartbeat.map(|every| every.min(longest).max(Duration::from_millis(10)));
        Ok(FeedFormat {
            style,
            heartbeat,
            timeout: millis("timeout")?.unwrap_or(longest).min(longest),
            worker: request.header(WORKER_HEADER).and_then(|worker| worker.parse().ok()),
            opened: Instant::now(),
        })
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
        let mut sent_away = std::pin::pin!(sidecar.leaving.ends_feed(self.worker, self.opened));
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
                () = &mut sent_away => return false,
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
    pub async fn beating<T>(&self, out: &mut Out, work: impl Future<Output = T>) -> T {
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
            request.permit = sidecar.feeds.clone().try_acquire_owned().map_err(full)?;
        }
        Ok(())
    }

    pub fn respond(style: Style, body: sectional_cluster::client::Body) -> reply::Response {
        // nginx must not cache a feed, nor buffer one that waits.
        let mut response = reply::with_body(200, body).with("cache-control", "no-store");
        if style != Style::Normal {
            response.extensions_mut().insert(reply::Waits);
        }
        match style {
            Style::Normal => response,
            Style::EventSource => {
                response.with("x-accel-buffering", "no").with("content-type", "text/event-stream")
            }
            _ => response.with("x-accel-buffering", "no"),
        }
    }
}

#[cfg(test)]
mod tests {
    use http_body_util::BodyExt;

    use super::*;

    /// A feed whose second row takes 25 s to find.
    async fn written(style: Style, heartbeat: Option<u64>) -> String {
        let heartbeat = heartbeat.map(Duration::from_secs);
        let format =
            FeedFormat { style, heartbeat, timeout: Duration::ZERO, worker: None, opened: Instant::now() };
        let body = reply::streamed(|mut out| async move {
            format.begin(&mut out);
            format.row(&mut out, true, b"{1}", "a");
            format.beating(&mut out, tokio::time::sleep(Duration::from_secs(25))).await;
            format.row(&mut out, false, b"{2}", "b");
            format.end(&mut out, "END");
            Ok(out)
        });
        String::from_utf8(body.collect().await.unwrap().to_bytes().into()).unwrap()
    }

    #[tokio::test(start_paused = true)]
    async fn each_style_has_its_own_frame_and_heartbeat() {
        assert_eq!(written(Style::Longpoll, Some(10)).await, "{\"results\":[\n{1}\n\n,\n{2}\n],\nEND}\n");
        assert_eq!(written(Style::Continuous, None).await, "{1}\n{2}\n{END}\n");
        let events = "data: {1}\nid: a\n\nevent: heartbeat\ndata: \n\ndata: {2}\nid: b\n\n";
        assert_eq!(written(Style::EventSource, Some(20)).await, events);
    }
}
