//! From what a function returns to a reply.

use base64::prelude::{BASE64_STANDARD, Engine};
use hyper::StatusCode;
use hyper::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE, HeaderName, HeaderValue};
use sectional_cluster::client::{NodeSettings, full};
use sectional_cluster::json;
use sectional_core::Refusal;

use crate::http::reply::Response;

fn invalid(what: &str) -> Refusal {
    let what = crate::http::limits::excerpt(what);
    Refusal::new(500, "external_response_error", format!("Invalid data from external server: {what}"))
}

/// Sets a JSON object's fields as headers. A function may not set those that frame the message, or
/// `x-sectional-via`, so they are ignored.
pub fn set_headers(headers: &mut hyper::HeaderMap, object: &[u8]) -> Result<(), Refusal> {
    for (name, value) in json::fields(object) {
        let name = json::text(name).unwrap_or_default();
        let value = json::text(value).unwrap_or_else(|| String::from_utf8_lossy(value));
        let header = HeaderName::try_from(&*name).ok().zip(HeaderValue::from_bytes(value.as_bytes()).ok());
        let (name, value) = header.ok_or_else(|| invalid(&name))?;
        if !matches!(name.as_str(), "content-length" | "transfer-encoding" | "connection" | "x-sectional-via")
        {
            headers.insert(name, value);
        }
    }
    Ok(())
}

/// The reply that a function's response object stands for. Its status is the object's `code`, or `status`.
pub fn of(result: &[u8], status: StatusCode, settings: &NodeSettings) -> Result<Response, Refusal> {
    let (mut response, mut kind, mut body) = (Response::new(full("")), "application/json", Vec::new());
    *response.status_mut() = status;
    for (name, value) in json::fields(result) {
        let name = json::text(name).unwrap_or_default();
        let text = || json::text(value).ok_or_else(|| invalid(&name));
        match &*name {
            "code" => {
                let code = StatusCode::from_bytes(value).ok().filter(|code| !code.is_informational());
                *response.status_mut() = code.ok_or_else(|| invalid(&name))?;
            }
            "headers" => set_headers(response.headers_mut(), value)?,
            "json" => kind = "application/json",
            "body" => (kind, body) = ("text/html; charset=utf-8", text()?.into_owned().into()),
            "base64" => {
                body = BASE64_STANDARD.decode(&*text()?).map_err(|_| invalid(&name))?;
                kind = "application/binary";
            }
            "stop" => {}
            other => return Err(invalid(other)),
        }
    }
    let headers = response.headers_mut();
    headers.entry(CONTENT_TYPE).or_insert(HeaderValue::from_static(kind));
    if let Some(json) = json::field(result, "json") {
        body = [json, b"\n"].concat();
        headers.entry("cache-control").or_insert(HeaderValue::from_static("must-revalidate"));
    } else if let Some(policy) = settings.function_policy.as_ref().and_then(|policy| policy.parse().ok()) {
        // A browser obeys every policy, so a function's own can only add to the server's.
        headers.append(CONTENT_SECURITY_POLICY, policy);
    }
    Ok(response.map(|_| full(body)))
}
