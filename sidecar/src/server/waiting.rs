//! Writing the reply of a feed that waits, without hyper. Its buffers would be most of what an idle feed takes.

use std::io::{self, Write};
use std::pin::pin;

use futures_util::FutureExt;
use http_body_util::BodyExt;
use hyper::body::{Body, Bytes, Frame, Incoming};
use hyper::header::CONNECTION;
use hyper::{Method, Request, Version};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::http::reply::{CHUNK, Response};

/// Whether such a reply to the request may be written here: the connection stays open, and the feed reads the body.
pub fn suits(request: &Request<Incoming>) -> bool {
    let is_as_posted = !request.headers().contains_key("x-http-method-override")
        && !request.uri().path().contains("_rewrite");
    let leaves_no_body = match *request.method() {
        Method::GET => request.body().is_end_stream(),
        Method::POST => is_as_posted,
        _ => false,
    };
    leaves_no_body
        && request.version() == Version::HTTP_11
        && request
            .headers()
            .get(CONNECTION)
            .is_none_or(|value| value.as_bytes().eq_ignore_ascii_case(b"keep-alive"))
}

fn head_of(response: &Response) -> Vec<u8> {
    let mut head = format!("HTTP/1.1 {}\r\nTransfer-Encoding: chunked\r\n", response.status()).into_bytes();
    for (name, value) in response.headers() {
        for word in name.as_str().as_bytes().split_inclusive(|letter| *letter == b'-') {
            head.extend(word.iter().take(1).map(u8::to_ascii_uppercase).chain(word.iter().skip(1).copied()));
        }
        head.extend([b": ", value.as_bytes(), b"\r\n"].concat());
    }
    head.extend(b"\r\n");
    head
}

/// Writes a reply to its end. It fails if the body does, or if the client leaves or speaks out of turn, and the
/// connection must then be closed.
pub async fn write(stream: &mut (impl AsyncRead + AsyncWrite + Unpin), response: Response) -> io::Result<()> {
    let (mut unsent, mut body) = (head_of(&response), response.into_body());
    loop {
        let mut next = pin!(body.frame());
        let frame = match (unsent.len() < CHUNK).then(|| next.as_mut().now_or_never()).flatten() {
            Some(frame) => frame,
            None => {
                stream.write_all(&std::mem::take(&mut unsent)).await?;
                tokio::select! {
                    frame = next => frame,
                    _ = stream.read_u8() => return Err(io::ErrorKind::ConnectionAborted.into()),
                }
            }
        };
        match frame.map(|frame| frame.map(|frame: Frame<Bytes>| frame.into_data().unwrap_or_default())) {
            Some(Ok(data)) if data.is_empty() => {}
            Some(Ok(data)) => {
                write!(unsent, "{:x}\r\n", data.len())?;
                unsent.extend([&data[..], b"\r\n"].concat());
            }
            Some(Err(fault)) => return stream.write_all(&unsent).await.and(Err(io::Error::other(fault))),
            None => return stream.write_all(&[&unsent[..], b"0\r\n\r\n"].concat()).await,
        }
    }
}

#[cfg(test)]
mod tests {
    use sectional_core::Refusal;

    use super::*;
    use crate::http::reply;

    async fn written(outcome: Result<(), Refusal>) -> (bool, String) {
        let body = reply::streamed(|mut out| async move {
            out.push("one row, 16 long");
            out.flush().await;
            tokio::task::yield_now().await;
            outcome.map(|()| out)
        });
        let ((mut ours, mut theirs), mut text) = (tokio::io::duplex(1024), String::new());
        let is_whole = write(&mut ours, reply::with_body(200, body)).await.is_ok();
        drop(ours);
        theirs.read_to_string(&mut text).await.unwrap();
        assert!(text.starts_with("HTTP/1.1 200 OK\r\n") && text.contains("\r\nContent-Type: "), "{text}");
        (is_whole, text.split_once("\r\n\r\n").unwrap().1.into())
    }

    #[tokio::test]
    async fn only_a_whole_reply_gets_its_last_chunk() {
        assert_eq!(written(Ok(())).await, (true, "10\r\none row, 16 long\r\n0\r\n\r\n".into()));
        assert_eq!(written(Err(Refusal::timeout())).await, (false, "10\r\none row, 16 long\r\n".into()));
    }
}
