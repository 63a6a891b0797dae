//! Checks on parameters whose nonsense a node would answer with 500.
//!
//! A 500 blames the node, so it would also be tried on every other copy.

use sectional_cluster::json;
use sectional_core::Refusal;
use serde_json::Value;

use crate::http::request::Query;

fn require(holds: bool, reason: &'static str) -> Result<(), Refusal> {
    if holds { Ok(()) } else { Err(Refusal::bad_request(reason)) }
}

fn is_text(raw: &[u8]) -> bool {
    raw.starts_with(b"\"")
}

fn is_list_of_texts(raw: &[u8]) -> bool {
    raw.starts_with(b"[") && json::items(raw).all(is_text)
}

pub fn changes(query: &Query) -> Result<(), Refusal> {
    let style = query.get("style").is_none_or(|style| matches!(style, "main_only" | "all_docs"));
    require(style, "`style` must be main_only or all_docs.")?;
    let view = query.get("view").filter(|view| query.get("filter") == Some("_view") && !view.is_empty());
    require(view.is_none_or(|view| view.contains('/')), "`view` must have the form designname/viewname.")
}

/// The body of `_find` or `_explain`.
pub fn find(body: &[u8]) -> Result<(), Refusal> {
    let mut fields = json::items(json::field(body, "fields").unwrap_or_default());
    require(fields.all(|field| !field.starts_with(b"{")), "`fields` must be a list of names.")
}

/// Numbers out of range are left to the node. CouchDB's own API tests expect its 500 for them.
pub fn index(query: &Query, body: &[u8]) -> Result<(), Refusal> {
    let mut paging = ["limit", "skip"].into_iter().filter_map(|name| query.get(name));
    require(paging.all(|number| number.parse::<i128>().is_ok()), "`limit` and `skip` must be numbers.")?;
    require(json::field(body, "docids").is_none_or(is_list_of_texts), "`docids` must be a list of names.")
}

/// The body of `_revs_diff` or `_missing_revs`.
pub fn revisions_by_id(body: &[u8]) -> Result<(), Refusal> {
    require(
        json::fields(body).all(|(_, revs)| is_list_of_texts(revs)),
        "Each id must have a list of revisions.",
    )
}

/// One of the `docs` of `_bulk_get`.
pub fn wanted_document(doc: &[u8]) -> Result<(), Refusal> {
    require(json::field(doc, "id").is_none_or(is_text), "Document id must be a string")
}

/// The body of `POST /_session`, which may also be a form.
pub fn login(body: &[u8]) -> Result<(), Refusal> {
    let mut given = ["name", "username", "password"].into_iter().filter_map(|name| json::field(body, name));
    require(given.all(is_text), "The name and the password must be strings.")
}

pub fn setting(name: &str, value: &Value) -> Result<(), Refusal> {
    if name != "_security" {
        return require(value.as_u64() > Some(0), "The limit must be a positive number.");
    }
    let is_list = |list: &Value| list.as_array().is_some_and(|all| all.iter().all(|one| one.is_string()));
    let is_group = |group: &Value| {
        group.is_object() && ["names", "roles"].iter().filter_map(|list| group.get(list)).all(is_list)
    };
    let mut groups =
        [value.get("admins"), value.get("members").or(value.get("readers"))].into_iter().flatten();
    require(
        value.is_object() && groups.all(is_group),
        "`admins` and `members` must be objects whose `names` and `roles` are lists of strings.",
    )
}
