//! `_list`: a function that turns a view's merged rows into a reply, as they come.

use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::{Method, StatusCode};
use sectional_cluster::client::{RowReader, full};
use sectional_cluster::json;
use sectional_core::route::Source;
use sectional_core::{DbName, DocId, Refusal};
use serde_json::Value;
use tokio::sync::mpsc;

use super::call::Design;
use super::{req, response};
use crate::http::memory::Weight;
use crate::http::reply::{self, Answer, CHUNK};
use crate::http::request::Request;
use crate::routes::views;
use crate::scripts::{Failure, Kind, Message, Session, Want, failure};

/// How long a client may leave its reply unread, since the list holds an engine meanwhile.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(60);

/// A list function that is running.
struct Running {
    design: Design,
    session: Session,
    rows: RowReader,
    /// The function's last message.
    message: Message,
    /// `Want::Room` messages since the last batch of rows. Each takes at least one row, so a function that
    /// sends more than `fed` is stopped.
    unfed: usize,
    /// The rows in the last batch: 1 before the first batch, and 0 once the rows have ended.
    fed: usize,
}

impl Running {
    /// Lets the function run to its next message. Returns `false` if it had ended already.
    async fn advance(&mut self) -> Result<bool, Refusal> {
        let answer = match self.message.wants {
            None => return Ok(false),
            Some(Want::Rows) if self.fed > 0 => {
                let (mut batch, mut size) = (Vec::new(), 0);
                while size < CHUNK && self.rows.advance().await? {
                    size += self.rows.row().len();
                    batch.push(self.rows.row().to_vec());
                }
                (self.fed, self.unfed) = (batch.len(), 0);
                json::join("[", batch, "]")
            }
            Some(Want::Room) if self.unfed < self.fed => {
                self.unfed += 1;
                b"null".into()
            }
            Some(_) => return Err(failure("list", Failure::Other("it does not take its rows.".into()))),
        };
        let message = self.session.answer(answer).await?;
        self.message = checked(self.design.attend(&mut self.session, message).await?)?;
        Ok(true)
    }

    /// Sends the rest of the text. It runs as a task, so that a client that stops reading loses its engine.
    async fn send_rest(mut self, sender: mpsc::Sender<Result<Option<Bytes>, Refusal>>) {
        loop {
            let next = tokio::select! {
                more = self.advance() => more.map(|more| more.then(|| std::mem::take(&mut self.message.text).into())),
                () = sender.closed() => return,
            };
            let is_last = !matches!(next, Ok(Some(_)));
            if sender.send_timeout(next, CLIENT_TIMEOUT).await.is_err() || is_last {
                return;
            }
        }
    }
}

fn checked(mut message: Message) -> Result<Message, Refusal> {
    message.failure.take().map_or(Ok(message), |why| Err(failure("list", why)))
}

/// `parts` name the function, and the view with or without its own design document.
pub async fn list(mut request: Request, db: DbName, design: DocId, parts: &[String]) -> Answer {
    let (name, views_design, view) = match parts {
        [name, view] => (name, design.clone(), view),
        [name, other, view] => (name, DocId::new(&format!("_design/{other}"))?, view),
        _ => return Err(Refusal::new(404, "list_error", "Invalid path.")),
    };
    let design = Design::read(&request.caller, &db, &design, &design).await?;
    let source = design.source(Kind::List, name)?;
    let body = match request.method {
        Method::POST => request.object_to_parse(Weight::Edited).await?,
        _ => Bytes::new(),
    };
    let mut req = req::describe(&request, &db, None, &body).await?;
    if request.method == Method::POST {
        req["body"] = serde_json::from_slice(&body).unwrap_or_default();
    }
    let settings = request.cluster().node_settings();
    let index = match view.as_str() {
        "_all_docs" => Source::AllDocs,
        _ => Source::View { design: views_design, name: view.clone() },
    };
    request.replace_body(body);
    request.headers.remove("if-none-match");
    let rows = Box::pin(views::answer(request, db, index, false, None)).await?.into_body();
    let rows = RowReader::open(Box::pin(rows.into_data_stream())).await?;
    let counts = json::with_fields(rows.frame(), &[("rows", None)]);
    let (session, message) = design.call(Kind::List, source, &counts, &req).await?;
    let mut running = Running { design, session, rows, message: checked(message)?, unfed: 0, fed: 1 };

    // The start of the reply is held, so that an early error can still have its status.
    let (mut head, mut text) = (None::<Value>, String::new());
    let has_ended = loop {
        head = head.or(running.message.head.take());
        text += &std::mem::take(&mut running.message.text);
        if text.len() >= CHUNK || (head.is_some() && running.message.wants == Some(Want::Room)) {
            break false;
        }
        if !running.advance().await? {
            break true;
        }
    };
    let response = response::of(head.unwrap_or_default().to_string().as_bytes(), StatusCode::OK, &settings)?;
    if has_ended {
        return Ok(response.map(|_| full(text)));
    }
    let (sender, mut receiver) = mpsc::channel(1);
    tokio::spawn(running.send_rest(sender));
    let body = reply::streamed(|mut out| async move {
        out.push(text);
        loop {
            out.flush().await;
            match receiver.recv().await.ok_or_else(Refusal::timeout)?? {
                Some(text) => out.push(text),
                None => return Ok(out),
            }
        }
    });
    Ok(response.map(|_| body))
}
