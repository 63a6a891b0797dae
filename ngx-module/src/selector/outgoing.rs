//! The request that the proxy module has built: reading it, and changing it for each attempt.

use ngx::ffi::*;
use sectional_core::login::is_credential;

use crate::glue;

/// What the proxy module is about to send.
pub struct Outgoing {
    /// The request line and the headers.
    head: &'static [u8],
    pub uri: &'static [u8],
    /// Whether the method is `GET` or `HEAD`.
    pub reads: bool,
    /// Whether the method and the body are the client's, which `proxy_method` and `proxy_set_body` replace.
    pub is_clients: bool,
    /// Whether it is HTTP/2, whose path `aim` cannot change.
    pub is_http2: bool,
}

impl Outgoing {
    /// # Safety
    /// The request's upstream request is built, and the result is not used after its pool.
    #[inline]
    pub unsafe fn of(request: &ngx_http_request_t) -> Option<Outgoing> {
        // SAFETY: the chain is null or in the request's pool, and so are its buffers and the URI.
        let (upstream, head): (&'static ngx_http_upstream_t, _) = unsafe {
            let upstream = &*request.upstream;
            (upstream, glue::unread(upstream.request_bufs.as_ref()?.buf)?)
        };
        let reads = head.starts_with(b"GET ") || head.starts_with(b"HEAD ");
        let is_clients = match request.method as u32 & (NGX_HTTP_GET | NGX_HTTP_HEAD) {
            0 => {
                // The client's body has buffers of its own, and any other follows the headers.
                let headers_end = head.windows(4).position(|four| four == b"\r\n\r\n");
                head.strip_prefix(request.method_name.as_bytes()).is_some_and(|rest| rest.starts_with(b" "))
                    && headers_end.is_some_and(|at| at + 4 == head.len())
            }
            _ => reads,
        };
        Some(Outgoing {
            head,
            uri: upstream.uri.as_bytes(),
            reads,
            is_clients,
            is_http2: head.starts_with(b"PRI * HTTP/2"),
        })
    }

    /// Whether the credentials are just those of the client. nginx may have set or cleared some.
    ///
    /// # Safety
    /// The request's list of headers is nginx's own, unchanged.
    pub unsafe fn has_login_of(&self, request: &mut ngx_http_request_t) -> bool {
        let lines = self.head.split(|byte| *byte == b'\n').skip(1);
        let headers =
            lines.filter_map(|line| line.split_at_checked(line.iter().position(|byte| *byte == b':')?));
        let mut sent = headers.filter(|(name, _)| is_credential(name));
        let is_next = |(name, value): (&[u8], &[u8])| {
            sent.next().is_some_and(|(other, rest)| {
                other.eq_ignore_ascii_case(name) && rest.get(1..).map(<[u8]>::trim_ascii) == Some(value)
            })
        };
        // SAFETY: the caller vouches for the list.
        let given = unsafe { glue::request_headers(request) };
        given.filter(|(name, _)| is_credential(name)).all(is_next) && sent.next().is_none()
    }
}

/// Rewrites the request line to name `prefix` + `uri`. nginx builds that line only once, before the first
/// attempt, but each peer may need a different URI.
///
/// # Safety
/// `request` is live, and its upstream request is built and not being sent.
#[inline(always)]
pub unsafe fn aim(request: *mut ngx_http_request_t, prefix: &[u8], uri: &[u8]) -> Option<()> {
    // SAFETY: the first buffer holds the request line and headers from `start`, and
    // `upstream.uri` is the part of it that is the URI.
    unsafe {
        let upstream = &mut *(*request).upstream;
        if prefix.is_empty() && upstream.uri.as_bytes() == uri {
            return Some(());
        }
        let buf = upstream.request_bufs.as_mut()?.buf.as_mut()?;
        buf.pos = buf.start;
        let from = upstream.uri.data.addr().checked_sub(buf.start.addr())?;
        let (before, rest) = glue::unread(buf)?.split_at_checked(from)?;
        let after = rest.get(upstream.uri.len..)?;
        glue::refill(buf, glue::concat((*request).pool, &[before, prefix, uri, after])?);
        upstream.uri = ngx_str_t { len: prefix.len() + uri.len(), data: buf.start.add(from) };
        Some(())
    }
}

/// Puts a header line first among those that go upstream, so that it overrules a client's.
///
/// # Safety
/// As for `aim`.
pub unsafe fn add_header(request: *mut ngx_http_request_t, line: &[u8]) -> Option<()> {
    // SAFETY: as in `aim`.
    unsafe {
        let upstream = &mut *(*request).upstream;
        let buf = upstream.request_bufs.as_mut()?.buf.as_mut()?;
        let (head, from) = (glue::unread(buf)?, upstream.uri.data.addr().checked_sub(buf.start.addr())?);
        let (first, rest) = head.split_at(head.iter().position(|byte| *byte == b'\n')? + 1);
        glue::refill(buf, glue::concat((*request).pool, &[first, line, rest])?);
        upstream.uri.data = buf.start.wrapping_add(from);
        Some(())
    }
}
