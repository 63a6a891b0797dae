//! A view query's parameters. We read the few that merging needs, and the nodes judge the rest.

use std::sync::Arc;

use bytes::Bytes;
use sectional_cluster::json;
use sectional_core::Refusal;
use sectional_core::route::Source;

use super::Index;
use super::spelling;
use crate::collate::is_same;
use crate::http::limits;
use crate::http::memory::PER_ITEM;
use crate::http::request::{Query, Request};

/// A clone shares the body and the keys, which can be large.
#[derive(Clone)]
pub struct Params {
    pub query: Query,
    /// A JSON object.
    pub body: Bytes,
    pub skip: u64,
    pub limit: Option<u64>,
    pub keys: Option<Arc<[Bytes]>>,
}

pub fn parse_error(reason: impl Into<std::borrow::Cow<'static, str>>) -> Refusal {
    Refusal::new(400, "query_parse_error", reason)
}

impl Params {
    /// Reads the one query of a request, and reserves its memory. `body` is a JSON object.
    pub async fn of_request(request: &mut Request, index: &Index, body: Bytes) -> Result<Params, Refusal> {
        let (mut query, mut body, mut only) = (request.query.clone(), body, None);
        if index.takes_one_key_as_key() {
            let (in_url, in_body) = spelling::one_key_as_key(&mut query, &mut body);
            only = if request.method == hyper::Method::POST { in_body } else { in_url };
        }
        let mut params = Params::read(request, index, query, body).await?;
        // `_all_docs` and its like still look the one key up by id, so that a missing document has a row.
        if let Some(only) = only
            && !matches!(index.source, Source::View { .. })
        {
            let keys: Arc<[Bytes]> = [only].into();
            params.keys = Some(keys.clone());
            params.check_no_range_beside_keys()?;
            params =
                params.edit(&["key", "startkey", "start_key", "endkey", "end_key"].map(|name| (name, None)));
            params.set_keys(&keys);
            params.reserve_for_each_shard(request, index).await?;
        }
        Ok(params)
    }

    /// Reads one query of `/queries`, and reserves its memory. `url` is what all of them share.
    pub async fn of_queries(
        request: &mut Request,
        index: &Index,
        url: &Query,
        mut own: Bytes,
    ) -> Result<Params, Refusal> {
        let mut url = url.clone();
        if index.takes_one_key_as_key() {
            spelling::one_key_as_key(&mut url, &mut own);
        }
        Params::read(request, index, spelling::inherited(&url, &own), own).await
    }

    async fn read(
        request: &mut Request,
        index: &Index,
        query: Query,
        body: Bytes,
    ) -> Result<Params, Refusal> {
        let body = if json::fields(&body).next().is_some() { body } else { Bytes::from_static(b"{}") };
        let mut params = Params { query, body, skip: 0, limit: None, keys: None };
        params.skip = params.number("skip")?.unwrap_or(0);
        params.limit = params.number("limit")?;
        params.number("group_level")?;
        for name in [
            "descending",
            "include_docs",
            "update_seq",
            "reduce",
            "group",
            "sorted",
            "conflicts",
            "inclusive_end",
            "attachments",
            "att_encoding_info",
        ] {
            if let Some(other) =
                params.text(name).filter(|value| !matches!(value.to_lowercase().as_str(), "true" | "false"))
            {
                return Err(parse_error(format!("Invalid boolean parameter: {}", limits::excerpt(&other))));
            }
        }
        for name in ["key", "keys", "startkey", "start_key", "endkey", "end_key"] {
            params.query.get(name).map(|value| limits::check_json(value.as_bytes())).transpose()?;
        }
        // As with every parameter, the URL overrules the body.
        let in_query = params.query.get("keys").map(|keys| Bytes::from(keys.trim().to_string()));
        if let Some(keys) =
            in_query.or_else(|| Some(params.body.slice_ref(json::field(&params.body, "keys")?)))
        {
            if !keys.starts_with(b"[") {
                return Err(Refusal::bad_request(match index.source {
                    Source::View { .. } => "`keys` member must be an array.",
                    _ => "`keys` body member must be an array.",
                }));
            }
            request.reserve_items("the number of keys", json::items(&keys).count()).await?;
            params.keys = Some(json::items(&keys).map(|key| keys.slice_ref(key)).collect());
        }
        params.check_no_range_beside_keys()?;
        request.reserve(PER_ITEM + params.query.size()).await?;
        if params.keys.is_some() && !matches!(index.source, Source::View { .. }) {
            params.reserve_for_each_shard(request, index).await?;
        }
        Ok(params)
    }

    /// A listing by id sends each shard its own keys, and so its own copy of the rest of the body.
    async fn reserve_for_each_shard(&self, request: &mut Request, index: &Index) -> Result<(), Refusal> {
        let rest = self.body.len() - json::field(&self.body, "keys").map_or(0, <[u8]>::len);
        request.reserve(rest * index.topology.layout(&index.db).shards.len()).await
    }

    /// Refuses `keys` together with a key range. The shards cannot be left to check that, since a shard may
    /// be sent only some of the keys, or none.
    fn check_no_range_beside_keys(&self) -> Result<(), Refusal> {
        let bounds = [self.json(&["key", "startkey", "start_key"]), self.json(&["key", "endkey", "end_key"])];
        match self.keys.as_deref() {
            None | Some([]) => Ok(()),
            _ if bounds == [None, None] => Ok(()),
            Some([only]) if bounds.iter().all(|bound| bound.is_some_and(|bound| is_same(bound, only))) => {
                Ok(())
            }
            _ => Err(parse_error("`keys` is incompatible with `key`, `start_key` and `end_key`")),
        }
    }

    /// A parameter that is a word or a number.
    pub fn text(&self, name: &str) -> Option<String> {
        let in_body = || {
            json::field(&self.body, name)
                .map(|raw| json::text(raw).unwrap_or_else(|| String::from_utf8_lossy(raw)).into_owned())
        };
        self.query.get(name).map(String::from).or_else(in_body)
    }

    /// A parameter that is JSON, under any of `names`. The last one given counts, and the URL overrules
    /// the body.
    pub fn json(&self, names: &[&str]) -> Option<&[u8]> {
        let in_query = self.query.0.iter().rfind(|(name, _)| names.contains(&name.as_str()));
        let in_body = || {
            json::fields(&self.body)
                .filter(|(raw, _)| names.iter().any(|name| json::is_named(raw, name)))
                .last()
        };
        in_query.map(|(_, value)| value.trim().as_bytes()).or_else(|| in_body().map(|(_, value)| value))
    }

    pub fn is(&self, name: &str) -> bool {
        self.text(name).is_some_and(|value| value.eq_ignore_ascii_case("true"))
    }

    pub fn is_not(&self, name: &str) -> bool {
        self.text(name).is_some_and(|value| value.eq_ignore_ascii_case("false"))
    }

    fn number(&self, name: &str) -> Result<Option<u64>, Refusal> {
        let parse = |value: String| match value.parse::<i128>() {
            Ok(number @ 0..) => Ok(number.min(1 << 48) as u64),
            Ok(_) => {
                Err(parse_error(format!("Invalid value for positive integer: {}", limits::excerpt(&value))))
            }
            Err(_) => Err(parse_error(format!("Invalid value for integer: {}", limits::excerpt(&value)))),
        };
        self.text(name).map(parse).transpose()
    }

    /// How much of a key makes a group: 0 for one group of all, and `usize::MAX` for whole keys.
    pub fn group_level(&self) -> usize {
        match self.text("group_level").and_then(|level| level.parse().ok()) {
            Some(level) => level,
            _ if self.is("group") => usize::MAX,
            _ => 0,
        }
    }

    /// The rows that the shards must give between them.
    pub fn wanted(&self) -> Option<u64> {
        self.limit.map(|limit| if limit == 0 { 0 } else { limit + self.skip })
    }

    pub fn is_stale(&self) -> bool {
        self.text("stale").is_some() || self.text("update").is_some_and(|update| update != "true")
    }

    pub fn looks_short(&self) -> bool {
        self.limit.is_some_and(|limit| limit <= 200)
            || self.json(&["key"]).is_some()
            || self.keys.as_ref().is_some_and(|keys| keys.len() <= 200)
    }

    /// A clone with some parameters removed (`None`), or set in the query (`Some`).
    pub fn edit(&self, changes: &[(&str, Option<&str>)]) -> Params {
        let names: Vec<&str> = changes.iter().map(|(name, _)| *name).collect();
        let mut query = self.query.without(&names);
        query.0.extend(
            changes.iter().filter_map(|(name, value)| Some((name.to_string(), (*value)?.to_string()))),
        );
        let mut body = self.body.clone();
        if json::fields(&body).any(|(raw, _)| names.iter().any(|name| json::is_named(raw, name))) {
            body =
                json::with_fields(&body, &names.iter().map(|name| (*name, None)).collect::<Vec<_>>()).into();
        }
        let mut edited = Params { query, body, skip: self.skip, limit: self.limit, keys: self.keys.clone() };
        if names.contains(&"limit") {
            edited.limit = edited.number("limit").ok().flatten();
        }
        edited
    }

    /// What a shard is sent: no paging of the client's, and nothing that only shapes our reply.
    pub fn for_shards(&self, keys: Option<&[Bytes]>) -> Params {
        let mut params = self.edit(&[
            ("skip", None),
            ("limit", None),
            ("update_seq", None),
            ("sorted", None),
            ("keys", None),
        ]);
        params.keys = None;
        if let Some(keys) = keys {
            params.set_keys(keys);
        }
        params
    }

    fn set_keys(&mut self, keys: &[Bytes]) {
        self.body = json::with_fields(&self.body, &[("keys", Some(&json::join("[", keys, "]")))]).into();
    }
}
