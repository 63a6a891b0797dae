//! A view query's parameters. We read the few that merging needs, and the nodes judge the rest.

use sectional_cluster::json;
use sectional_core::Refusal;

use crate::limits;
use crate::request::Query;

#[derive(Clone)]
pub struct Params {
    pub query: Query,
    /// A JSON object.
    pub body: Vec<u8>,
    pub skip: u64,
    pub limit: Option<u64>,
    pub keys: Option<Vec<Vec<u8>>>,
}

pub fn parse_error(reason: impl Into<std::borrow::Cow<'static, str>>) -> Refusal {
    Refusal::new(400, "query_parse_error", reason)
}

impl Params {
    pub fn new(query: Query, body: &[u8]) -> Result<Params, Refusal> {
        let mut params =
            Params { query, body: json::with_fields(body, &[]), skip: 0, limit: None, keys: None };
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
                return Err(parse_error(format!("Invalid boolean parameter: {other:?}")));
            }
        }
        for name in ["key", "keys", "startkey", "start_key", "endkey", "end_key"] {
            params.query.get(name).map(|value| limits::check_json(value.as_bytes())).transpose()?;
        }
        if let Some(keys) = json::field(&params.body, "keys")
            .or(params.query.get("keys").map(str::as_bytes))
            .map(<[u8]>::trim_ascii)
        {
            if !keys.starts_with(b"[") {
                return Err(Refusal::bad_request("`keys` member must be an array."));
            }
            let keys: Vec<_> = json::items(keys).take(limits::MAX_KEYS + 1).map(<[u8]>::to_vec).collect();
            limits::check_count("the number of keys", keys.len(), limits::MAX_KEYS)?;
            params = Params { keys: Some(keys), ..params.edit(&[("keys", None)]) };
        }
        Ok(params)
    }

    /// A parameter that is a word or a number.
    pub fn text(&self, name: &str) -> Option<String> {
        let in_body = || {
            json::field(&self.body, name)
                .map(|raw| json::text(raw).unwrap_or_else(|| String::from_utf8_lossy(raw)).into_owned())
        };
        self.query.get(name).map(String::from).or_else(in_body)
    }

    /// A parameter that is JSON, under the first of its names that is given.
    pub fn json(&self, names: &[&str]) -> Option<&[u8]> {
        names.iter().find_map(|name| {
            self.query
                .get(name)
                .map(|value| value.trim().as_bytes())
                .or_else(|| json::field(&self.body, name))
        })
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
            Ok(_) => Err(parse_error(format!("Invalid value for positive integer: {value:?}"))),
            Err(_) => Err(parse_error(format!("Invalid value for integer: {value:?}"))),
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

    /// A copy with some parameters removed, or set in the query.
    pub fn edit(&self, changes: &[(&str, Option<&str>)]) -> Params {
        let names: Vec<&str> = changes.iter().map(|(name, _)| *name).collect();
        let mut query = self.query.without(&names);
        query.0.extend(
            changes.iter().filter_map(|(name, value)| Some((name.to_string(), (*value)?.to_string()))),
        );
        let body = json::with_fields(&self.body, &names.iter().map(|name| (*name, None)).collect::<Vec<_>>());
        let mut edited = Params { query, body, skip: self.skip, limit: self.limit, keys: self.keys.clone() };
        if names.contains(&"limit") {
            edited.limit = edited.number("limit").ok().flatten();
        }
        edited
    }

    /// What a shard is sent: no paging of the client's, and nothing that only shapes our reply.
    pub fn for_shards(&self, keys: Option<&[Vec<u8>]>) -> Params {
        let mut params =
            self.edit(&[("skip", None), ("limit", None), ("update_seq", None), ("sorted", None)]);
        params.keys = None;
        if let Some(keys) = keys {
            params.body = json::with_fields(&params.body, &[("keys", Some(&json::join("[", keys, "]")))]);
        }
        params
    }
}
