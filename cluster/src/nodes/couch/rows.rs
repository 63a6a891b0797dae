//! The streaming row reader: views, `_all_docs`, `_find`, `_changes` and `_bulk_get` all use it.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use parking_lot::Mutex;
use sectional_core::Refusal;
use tokio::time::{Instant, timeout_at};

use crate::Fault;
use crate::nodes::json;

/// A reply's body, as it arrives.
pub type Chunks = std::pin::Pin<Box<dyn Stream<Item = Result<Bytes, Fault>> + Send>>;

/// The largest row, and so the most that a reader holds.
pub const MAX_ROW: usize = 128 << 20;
/// The most text before or after the rows.
const MAX_FRAME: usize = 1 << 20;
/// The least that a reader waits for more. What came while it was not reading takes a moment to reach it.
const LEAST_WAIT: Duration = Duration::from_secs(1);

/// Reads `{..., "rows": [ROW, ...], ...}` a row at a time, whatever its line breaks.
pub struct RowReader {
    /// The mutex is never locked. It only lets a row be borrowed across a wait.
    chunks: Mutex<Chunks>,
    /// When the last part came, and how long the reply may be silent after it.
    heard: Instant,
    silence: Option<Duration>,
    buffer: Vec<u8>,
    /// Where the unread text begins.
    at: usize,
    row: Range<usize>,
    /// The fields beside the rows, as an object. Those after the rows are added at the end.
    frame: Vec<u8>,
    done: bool,
}

impl RowReader {
    /// Reads a reply up to the start of its list, which is named `rows`, `results` or `docs`. A reply without
    /// such a list is an error.
    pub async fn open(chunks: Chunks) -> Result<RowReader, Fault> {
        let mut reader = RowReader {
            chunks: Mutex::new(chunks),
            heard: Instant::now(),
            silence: None,
            buffer: Vec::new(),
            at: 0,
            row: 0..0,
            frame: Vec::new(),
            done: false,
        };
        loop {
            if let Some(start) = rows_start(&reader.buffer) {
                reader.frame = [&reader.buffer[..start], b"]}"].concat();
                reader.at = start;
                return Ok(reader);
            }
            if reader.buffer.len() > MAX_FRAME || !reader.fill().await? {
                return Err(
                    error_in(&reader.buffer).unwrap_or_else(|| Fault::garbage("it has no list of rows"))
                );
            }
        }
    }

    /// Makes the reader fail once the reply has been silent for this long. Unlike the timeout of its call, this
    /// also counts the time in which other replies are read, so that several that have stalled cost one wait.
    pub fn limit_silence(&mut self, silence: Duration) {
        self.silence = Some(silence);
    }

    /// The fields that have been seen beside the rows, as a JSON object.
    pub fn frame(&self) -> &[u8] {
        &self.frame
    }

    /// The row that the reader stands at.
    #[inline]
    pub fn row(&self) -> &[u8] {
        &self.buffer[self.row.clone()]
    }

    /// Moves to the next row if all of it has arrived. `scan` is given text that begins with the
    /// row, and returns its length, so that a caller can pick out fields in the same pass.
    #[inline]
    pub fn advance_buffered(&mut self, scan: impl FnOnce(&[u8]) -> Option<usize>) -> bool {
        let start = self.next_start();
        let length =
            self.buffer.get(start).filter(|byte| **byte == b'{').and_then(|_| scan(&self.buffer[start..]));
        let Some(length) = length else { return false };
        self.at = start + length;
        self.row = start..self.at;
        true
    }

    #[inline]
    fn next_start(&self) -> usize {
        let at = json::skip_space(&self.buffer, self.at);
        if self.buffer.get(at) == Some(&b',') { json::skip_space(&self.buffer, at + 1) } else { at }
    }

    /// Moves to the next row. `false` means that the reply has ended, and was whole.
    pub async fn advance(&mut self) -> Result<bool, Fault> {
        while !self.done {
            if self.advance_buffered(|text| json::value_end(text, 0)) {
                return Ok(true);
            }
            match self.buffer.get(self.next_start()) {
                Some(b']') => self.finish().await?,
                Some(b'{') | None => {
                    // A long row is scanned again only when its text has doubled, to keep the work linear.
                    let had = self.buffer.len() - self.at;
                    if had > MAX_ROW {
                        return Err(Refusal::new(
                            413,
                            "too_large",
                            "A row is larger than the limit of 128 MiB.",
                        )
                        .into());
                    }
                    if !self.fill().await? {
                        return Err(Fault::Lost("the reply ends in the middle of its rows".into()));
                    }
                    while self.buffer.len() < (2 * had).min(MAX_ROW + 1) && had > 4096 && self.fill().await? {
                    }
                }
                Some(_) => return Err(Fault::garbage("a row is not a JSON object")),
            }
        }
        Ok(false)
    }

    /// Reads what follows the rows, where CouchDB reports an error that came too late for the status.
    async fn finish(&mut self) -> Result<(), Fault> {
        self.at = self.next_start();
        while self.buffer.len() - self.at <= MAX_FRAME && self.fill().await? {}
        self.frame.truncate(self.frame.len() - 2);
        self.frame.extend_from_slice(&self.buffer[self.at..]);
        if serde_json::from_slice::<serde::de::IgnoredAny>(&self.frame).is_err() {
            return Err(Fault::Lost("the reply ends badly after its rows".into()));
        }
        self.done = true;
        error_in(&self.frame).map_or(Ok(()), Err)
    }

    async fn fill(&mut self) -> Result<bool, Fault> {
        self.buffer.drain(..std::mem::take(&mut self.at));
        self.row = 0..0;
        let next = self.chunks.get_mut().try_next();
        let chunk = match self.silence {
            Some(silence) => {
                let deadline = (self.heard + silence).max(Instant::now() + LEAST_WAIT);
                timeout_at(deadline, next).await.map_err(|_| Fault::Timeout)?
            }
            None => next.await,
        };
        let Some(chunk) = chunk? else {
            self.chunks = Mutex::new(Box::pin(futures_util::stream::empty()));
            return Ok(false);
        };
        self.heard = Instant::now();
        self.buffer.extend_from_slice(&chunk);
        Ok(true)
    }
}

/// The position after the bracket that opens the rows.
fn rows_start(text: &[u8]) -> Option<usize> {
    let mut at = json::skip_space(text, 0);
    loop {
        text.get(at).filter(|byte| matches!(byte, b'{' | b','))?;
        let name = json::skip_space(text, at + 1);
        let name_end = json::string_end(text, name)?;
        let value = json::skip_space(text, json::skip_space(text, name_end) + 1);
        if matches!(&text[name..name_end], b"\"rows\"" | b"\"results\"" | b"\"docs\"")
            && *text.get(value)? == b'['
        {
            return Some(value + 1);
        }
        at = json::skip_space(text, json::value_end(text, value)?);
    }
}

fn error_in(object: &[u8]) -> Option<Fault> {
    let error = json::text_field(object, "error")?.into_owned();
    Some(Refusal::new(500, error, json::text_field(object, "reason").unwrap_or_default().into_owned()).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn read(text: &[u8], piece: usize) -> Result<(Vec<String>, Vec<u8>), Fault> {
        let chunks: Vec<_> = text.chunks(piece).map(|chunk| Ok(Bytes::copy_from_slice(chunk))).collect();
        let mut reader = RowReader::open(Box::pin(futures_util::stream::iter(chunks))).await?;
        let mut rows = Vec::new();
        while reader.advance().await? {
            rows.push(String::from_utf8(reader.row().to_vec()).unwrap());
        }
        Ok((rows, reader.frame().to_vec()))
    }

    const REPLY: &[u8] =
        b"{\"total_rows\":2,\"rows\":[\r\n{\"key\":\"]}\\\"\"},\r\n{\"key\":[1.0]}\r\n],\"last\":7}\n";

    #[tokio::test]
    async fn rows_are_the_same_however_the_reply_is_cut() {
        for piece in 1..=REPLY.len() {
            let (rows, frame) = read(REPLY, piece).await.unwrap();
            assert_eq!(rows, [r#"{"key":"]}\""}"#, r#"{"key":[1.0]}"#]);
            assert_eq!(
                (json::number_field(&frame, "total_rows"), json::number_field(&frame, "last")),
                (Some(2), Some(7))
            );
        }
    }

    #[tokio::test]
    async fn a_row_without_end_meets_the_limit() {
        let endless = std::iter::repeat(Bytes::from(vec![b'x'; 1 << 20]));
        let chunks = [Bytes::from_static(b"{\"rows\":[{\"key\":\"")].into_iter().chain(endless);
        let mut reader = RowReader::open(Box::pin(futures_util::stream::iter(chunks.map(Ok)))).await.unwrap();
        assert!(reader.advance().await.unwrap_err().to_string().contains("limit of 128 MiB"));
        assert!(reader.buffer.len() < MAX_ROW + (2 << 20));
    }

    #[tokio::test(start_paused = true)]
    async fn replies_that_stall_together_cost_one_wait() {
        use futures_util::{StreamExt, stream};
        let (began, silence, mut readers) = (Instant::now(), Duration::from_secs(15), Vec::new());
        for _ in 0..4 {
            let stalled = stream::iter([Ok(Bytes::from_static(&REPLY[..30]))]).chain(stream::pending());
            readers.push(RowReader::open(Box::pin(stalled)).await.unwrap());
        }
        for reader in &mut readers {
            reader.limit_silence(silence);
            assert_eq!(reader.advance().await, Err(Fault::Timeout));
        }
        assert_eq!(began.elapsed(), silence + 3 * LEAST_WAIT);
    }

    #[tokio::test]
    async fn a_reply_that_is_not_whole_is_an_error() {
        for length in 0..REPLY.len() - 1 {
            assert!(read(&REPLY[..length], 5).await.is_err(), "{length}");
        }
        let late = read(br#"{"rows":[{}],"error":"timeout","reason":"slow"}"#, 9).await;
        assert_eq!(late.unwrap_err().to_string(), "timeout: slow");
    }
}
