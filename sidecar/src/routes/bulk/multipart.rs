//! Joining the shards' multipart replies to `_bulk_get` into one, in the client's order.
//!
//! A document can have any number of parts, and a part need not name it. So wherever the next
//! document is another shard's, a shard is also asked for an illegal id. The error part for that id
//! marks where to go on to the other shard's reply.

use hyper::header::CONTENT_TYPE;
use memchr::memmem;
use sectional_cluster::client::Response;
use sectional_cluster::random_uuid;
use sectional_core::Refusal;

use crate::http::reply::{self, Out, WithHeader};

/// A marking part has its id within this many bytes.
const MARK_WITHIN: usize = 512;

/// The illegal id that marks the end of a run of documents from one shard.
pub fn new_mark() -> String {
    format!("_{}", random_uuid())
}

/// One shard's reply.
struct Parts {
    response: Response,
    /// What comes before each part, and before the end.
    delimiter: Vec<u8>,
    /// What has been read. Between parts it begins with the delimiter.
    pending: Vec<u8>,
}

impl Parts {
    fn new(response: Response) -> Result<Parts, Refusal> {
        let kind = response.headers.get(CONTENT_TYPE).and_then(|kind| kind.to_str().ok()).unwrap_or_default();
        let (_, boundary) = kind
            .split_once("boundary=")
            .ok_or_else(|| Refusal::bad_gateway("A node's reply is not multipart."))?;
        let delimiter = format!("\r\n--{}", boundary.trim_matches('"')).into();
        Ok(Parts { response, delimiter, pending: Vec::new() })
    }

    async fn read_more(&mut self) -> Result<(), Refusal> {
        let chunk = self.response.chunk().await?;
        self.pending
            .extend(chunk.ok_or_else(|| Refusal::bad_gateway("A node's multipart reply was cut short."))?);
        Ok(())
    }

    /// Passes parts on up to the next mark, with `ours` before each.
    async fn copy_run(&mut self, out: &mut Out, mark: &str, ours: &str) -> Result<(), Refusal> {
        loop {
            // The first delimiter of a reply may have no line break before it.
            let bare = &self.delimiter[2..].to_vec();
            let start = loop {
                match memmem::find(&self.pending, bare) {
                    Some(at) => break at + bare.len(),
                    None if self.pending.len() > MARK_WITHIN => {
                        return Err(Refusal::bad_gateway("A node's reply is not multipart."));
                    }
                    None => self.read_more().await?,
                }
            };
            self.pending.drain(..start);
            while self.pending.len() < MARK_WITHIN + self.delimiter.len() && self.end_of_part().is_none() {
                self.read_more().await?;
            }
            let head = self.end_of_part().unwrap_or(MARK_WITHIN).min(MARK_WITHIN);
            let is_mark = memmem::find(&self.pending[..head], mark.as_bytes()).is_some();
            if !is_mark {
                out.push(ours);
            }
            loop {
                // What could be the start of a delimiter stays behind.
                let end = self.end_of_part();
                let safe = end.unwrap_or(self.pending.len().saturating_sub(self.delimiter.len()));
                out.push(if is_mark { &[] } else { &self.pending[..safe] });
                self.pending.drain(..safe);
                out.flush_if_full().await;
                if end.is_some() {
                    break;
                }
                self.read_more().await?;
            }
            if is_mark {
                return Ok(());
            }
        }
    }

    fn end_of_part(&self) -> Option<usize> {
        memmem::find(&self.pending, &self.delimiter)
    }
}

/// Streams the shards' replies as one. `runs` has, for each run of documents, the position of its shard's
/// reply in `responses`. `held` is kept until the body ends.
pub fn join(
    responses: Vec<Response>,
    runs: Vec<usize>,
    mark: String,
    kind: &str,
    held: impl Send + 'static,
) -> Result<reply::Response, Refusal> {
    let mut shards = responses.into_iter().map(Parts::new).collect::<Result<Vec<_>, _>>()?;
    let boundary = random_uuid();
    let ours = format!("\r\n--{boundary}");
    let body = reply::streamed(|mut out| async move {
        for shard in runs {
            shards[shard].copy_run(&mut out, &mark, &ours).await?;
        }
        for shard in &mut shards {
            while shard.response.chunk().await?.is_some() {}
        }
        out.push(ours + "--\r\n");
        drop(held);
        Ok(out)
    });
    Ok(reply::with_body(200, body).with("content-type", format!("{kind}; boundary=\"{boundary}\"")))
}
