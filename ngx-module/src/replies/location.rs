//! `Location` headers, which name a node and a copy until they are rewritten here.

use ngx::ffi::*;
use sectional_core::uri;

use crate::context::{Context, Errand};
use crate::{client, glue};

/// Rewrites a node's redirect to its login page, so that it leads back to the path that the client asked for.
fn login_redirect(location: &[u8], asked: &[u8]) -> Option<Vec<u8>> {
    let location = str::from_utf8(location).ok()?;
    let (page, query) = location.split_once("?return=")?;
    // A node puts its idea of the host before the page's path.
    let page = match page.split_once("://") {
        Some((_, address)) => &address[address.find('/')?..],
        None => page,
    };
    let back = uri::encode_for_redirect(&uri::decode(asked).ok()?);
    Some(format!("{page}?return={back}{}", &query[query.find("&reason=")?..]).into())
}

/// Makes `Location` name the proxy and the database, where the reply named a node and a copy.
///
/// # Safety
/// The request's header lists are nginx's own, unchanged.
pub unsafe fn rewrite(request: &mut ngx_http_request_t, context: &Context) -> Option<()> {
    // SAFETY: the list is nginx's own, and the new text is in the request's pool.
    unsafe {
        request.upstream.as_ref()?;
        let names = &context.snapshot().state.forwarded;
        let [host, proto, ssl] =
            [&names.host, &names.proto, &names.ssl].map(|name| client::header(request, name.as_bytes()));
        let (host, status) = (host.unwrap_or(glue::host(request)).to_vec(), request.headers_out.status);
        let mut asked = uri::split(request.unparsed_uri.as_bytes()).0.to_vec();
        if context.snapshot().state.keeps_plus {
            asked = uri::with_literal_plus(&asked);
        }
        let header = glue::headers(&mut request.headers_out.headers)
            .find(|header| header.hash != 0 && header.key.as_bytes().eq_ignore_ascii_case(b"location"))?;
        let (given, mut path) = (header.value.as_bytes(), Vec::new());
        match (&context.db, &context.doc) {
            // A function's own redirect is sent as it is, but the sidecar may send its caller to log in first.
            _ if context.errand == Errand::Function => {
                let is_local = given.starts_with(b"/") && !given.starts_with(b"//");
                path = login_redirect(given, &asked).filter(|_| status == 302 && is_local)?
            }
            (Some(_), _) if status == 302 && context.errand != Errand::Rewrite => {
                path = login_redirect(given, &asked)?
            }
            (Some(db), Some(doc)) if context.went_direct => {
                path.push(b'/');
                uri::push_encoded(&mut path, db);
                uri::push_doc_path(&mut path, &doc.id, doc.attachment.as_deref());
            }
            // The sidecar gives a path of the cluster's.
            _ if given.starts_with(b"/") && !given.starts_with(b"//") => path.extend_from_slice(given),
            _ => return None,
        }
        #[cfg(nginx_has_ssl)]
        let secure = !(*request.connection).ssl.is_null();
        #[cfg(not(nginx_has_ssl))]
        let secure = false;
        let scheme: &[u8] = match (host.is_empty(), secure || proto == Some(b"https") || ssl == Some(b"on")) {
            (true, _) => b"",
            (false, true) => b"https://",
            (false, false) => b"http://",
        };
        header.value =
            glue::concat(request.pool, &[scheme, &host, &uri::public_path(&asked, &context.path, &path)])?;
        Some(())
    }
}
