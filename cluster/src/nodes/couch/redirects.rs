//! Following the redirects of a server that is not one of the nodes.

use std::sync::Arc;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Body as _;
use hyper::header::{ACCEPT, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, LOCATION};
use hyper::http::request::Parts;
use hyper::{Method, Request, Response, StatusCode, Uri};
use parking_lot::Mutex;

use super::http::Http;
use super::transport::{Body, ReplyBody, Sending, Transport, full};
use crate::Fault;

const MOST_HOPS: usize = 10;

/// A transport that follows redirects. Only the server that was named gets the request's login.
#[derive(Clone)]
struct Following {
    named: Http,
    /// For every other server. It has no client certificate, and does not connect to the cluster's insides.
    others: Http,
    /// The starts of the two URLs of the last redirect. An upload cannot be sent twice, so it goes there at once.
    moved: Arc<Mutex<Option<(String, String)>>>,
}

impl Http {
    /// This transport, following redirects. Those to another server are sent by `others`.
    pub fn following(self, others: Http) -> Http {
        Http::over(Arc::new(Following { named: self, others, moved: Arc::default() }))
    }
}

/// Whether a login for `named` may go to `to`: that is the same server, or the same host once TLS is added.
fn is_same_server(named: &Uri, to: &Uri) -> bool {
    let is_secure = |uri: &Uri| uri.scheme_str() == Some("https");
    let port = |uri: &Uri| uri.port_u16().unwrap_or(if is_secure(uri) { 443 } else { 80 });
    let is_same_host = named.host().zip(to.host()).is_some_and(|(a, b)| a.eq_ignore_ascii_case(b));
    match (is_secure(named), is_secure(to)) {
        (false, true) => is_same_host,
        (true, false) => false,
        _ => is_same_host && port(named) == port(to),
    }
}

/// The URL that a `Location` stands for. A login in it is refused, as is any scheme but HTTP's.
fn resolve(from: &Uri, location: &str) -> Option<Uri> {
    let (scheme, authority) = (from.scheme_str()?, from.authority()?);
    let location = location.split('#').next()?;
    let whole = match location {
        _ if location.starts_with("//") => format!("{scheme}:{location}"),
        _ if location.starts_with('/') => format!("{scheme}://{authority}{location}"),
        _ if location.split(['/', '?']).next()?.ends_with(':') => location.into(),
        _ => format!("{scheme}://{authority}{}/{location}", from.path().rsplit_once('/')?.0),
    };
    let to: Uri = whole.parse().ok()?;
    (matches!(to.scheme_str()?, "http" | "https") && !to.authority()?.as_str().contains('@')).then_some(to)
}

/// Two URLs without their queries, and without the parts of their paths that they both end in.
fn starts_of(from: &Uri, to: &Uri) -> (String, String) {
    let (mut old, mut new) = (from.path(), to.path());
    while let (Some((a, ours)), Some((b, theirs))) = (old.rsplit_once('/'), new.rsplit_once('/'))
        && ours == theirs
    {
        (old, new) = (a, b);
    }
    let start = |uri: &Uri, path| {
        let authority = uri.authority().map_or("", |authority| authority.as_str());
        format!("{}://{authority}{path}/", uri.scheme_str().unwrap_or_default())
    };
    (start(from, old), start(to, new))
}

impl Following {
    fn send_to(&self, head: &Parts, to: &Uri, body: Body) -> Sending {
        let mut request = Request::from_parts(head.clone(), body);
        *request.uri_mut() = to.clone();
        if is_same_server(&head.uri, to) {
            return self.named.0.send(request);
        }
        let neutral = [ACCEPT, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE].into_iter();
        *request.headers_mut() =
            neutral.filter_map(|name| Some((name.clone(), head.headers.get(name)?.clone()))).collect();
        self.others.0.send(request)
    }

    async fn follow(self, request: Request<Body>) -> Result<Response<ReplyBody>, Fault> {
        let (mut head, body) = request.into_parts();
        let mut to = head.uri.clone();
        if body.size_hint().exact().is_none() {
            let (url, moved) = (to.to_string(), self.moved.lock().clone());
            let known = moved.and_then(|(old, new)| format!("{new}{}", url.strip_prefix(&old)?).parse().ok());
            let reply = self.send_to(&head, &known.unwrap_or(to), body).await?;
            return match reply.headers().contains_key(LOCATION) && reply.status().is_redirection() {
                true => Err(Fault::garbage("an upload was redirected, and cannot be sent again")),
                false => Ok(reply),
            };
        }
        let mut body = body.collect().await?.to_bytes();
        for hops in 0..MOST_HOPS {
            let reply = self.send_to(&head, &to, full(body.clone())).await?;
            if !matches!(reply.status().as_u16(), 301..=303 | 307 | 308) {
                if hops > 0 {
                    *self.moved.lock() = Some(starts_of(&head.uri, &to));
                }
                return Ok(reply);
            }
            let location = reply.headers().get(LOCATION).and_then(|location| location.to_str().ok());
            to = location
                .and_then(|location| resolve(&to, location))
                .ok_or_else(|| Fault::garbage("a redirect has no usable Location"))?;
            if reply.status() == StatusCode::SEE_OTHER {
                // The reply to a `GET` would be taken for that of the write, which may not have been done.
                if head.method == Method::PUT {
                    return Err(Fault::garbage("a write was answered with 303"));
                }
                (head.method, body) = (Method::GET, Bytes::new());
                head.headers.remove(CONTENT_LENGTH);
            }
        }
        Err(Fault::garbage(format!("it redirects more than {MOST_HOPS} times")))
    }
}

impl Transport for Following {
    fn send(&self, request: Request<Body>) -> Sending {
        Box::pin(self.clone().follow(request))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(text: &str) -> Uri {
        text.parse().unwrap()
    }

    #[test]
    fn a_login_stays_with_its_server_and_never_loses_tls() {
        let same = |named, to| is_same_server(&url(named), &url(to));
        assert!(same("http://a/db", "http://A:80/new") && same("http://a:5984/db", "https://a:6984/db"));
        assert!(!same("http://a/db", "http://b/db") && !same("http://a/db", "http://a:81/db"));
        assert!(!same("https://a/db", "http://a/db") && !same("http://a/db", "https://b/db"));
    }

    #[test]
    fn a_location_is_read_against_its_request() {
        let to = |location| resolve(&url("https://a:1/x/db?q"), location).map(|to| to.to_string());
        assert_eq!(to("/new?since=1#top").unwrap(), "https://a:1/new?since=1");
        assert_eq!(to("//b/db").unwrap(), "https://b/db");
        assert_eq!(to("other?from=http://c").unwrap(), "https://a:1/x/other?from=http://c");
        assert_eq!(to("http://b/db").unwrap(), "http://b/db");
        assert_eq!([to("ftp://b/db"), to("http://me:pw@b/db")], [None, None]);
    }

    #[test]
    fn a_move_is_told_by_the_starts_of_its_urls() {
        let moved = starts_of(&url("http://a/old/_revs_diff?x"), &url("https://b/in/new/_revs_diff"));
        assert_eq!(moved, ("http://a/old/".into(), "https://b/in/new/".into()));
    }
}
