//! What a feed asks for, if a window of changes can answer it.

use std::collections::BTreeSet;

use sectional_cluster::json;

use super::selector::Selector;
use crate::http::request::Query;

/// A longer body is left to the nodes.
const LONGEST: usize = 16 << 10;

pub struct Filter {
    /// `style=all_docs`.
    pub(super) has_all_leaves: bool,
    pub(super) kind: Kind,
}

pub(super) enum Kind {
    Everything,
    Designs,
    Ids(BTreeSet<String>),
    Selector(Selector),
}

impl Filter {
    /// Takes the parameters and the body that the nodes would get.
    pub fn of(query: &Query, body: Option<&[u8]>) -> Option<Filter> {
        let is_understood = |(name, value): &(String, String)| match name.as_str() {
            "style" | "filter" => query.0.iter().filter(|(other, _)| other == name).count() == 1,
            "include_docs" | "descending" | "conflicts" | "attachments" => value == "false",
            _ => false,
        };
        let body = body.unwrap_or(b"{}");
        (query.0.iter().all(is_understood) && body.len() <= LONGEST).then_some(())?;
        let kind = match (query.get("filter"), &Vec::from_iter(json::fields(body))[..]) {
            (None, []) => Kind::Everything,
            (Some("_design"), []) => Kind::Designs,
            (Some("_doc_ids"), [(b"\"doc_ids\"", ids)]) => Kind::Ids(serde_json::from_slice(ids).ok()?),
            (Some("_selector"), [(b"\"selector\"", selector)]) => Kind::Selector(Selector::parse(selector)?),
            _ => return None,
        };
        Some(Filter { has_all_leaves: query.get("style") == Some("all_docs"), kind })
    }

    /// Whether it may pass over a change.
    pub fn selects(&self) -> bool {
        !matches!(self.kind, Kind::Everything)
    }

    /// The paths whose values a window must have.
    pub fn fields(&self) -> &[String] {
        match &self.kind {
            Kind::Selector(selector) => &selector.fields,
            _ => &[],
        }
    }
}
