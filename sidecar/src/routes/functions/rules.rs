//! The array form of `rewrites`: finding the rule for a request, and the path and query that it gives.

use sectional_core::{Refusal, uri};
use serde::Deserialize;
use serde_json::{Map, Value};

use crate::http::request::Query;

/// Parameters whose values are JSON.
const KEYS: [&str; 6] = ["key", "keys", "startkey", "start_key", "endkey", "end_key"];

#[derive(Deserialize)]
pub struct Rule {
    from: Option<String>,
    to: String,
    method: Option<String>,
    #[serde(default)]
    query: Map<String, Value>,
    #[serde(default)]
    formats: Map<String, Value>,
}

/// Variables and their values. If a name is bound twice, the later value counts.
type Bindings = Vec<(String, Value)>;

fn parts(path: &str) -> impl Iterator<Item = &str> {
    path.split('/').filter(|part| !part.is_empty())
}

fn value_of<'a>(bindings: &'a Bindings, name: &str) -> Option<&'a Value> {
    bindings.iter().rfind(|(bound, _)| bound == name).map(|(_, value)| value)
}

fn plain(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), String::from)
}

impl Rule {
    /// Whether the rule can lead out of its database, which `secure_rewrites` forbids.
    pub fn climbs(&self) -> bool {
        parts(&self.to).filter(|part| *part == "..").count() > 2
    }

    /// The variables that `from` takes from a path, and the parts that its last `*` stands for.
    fn bind<'a>(&self, method: &str, mut path: &'a [String]) -> Option<(Bindings, &'a [String])> {
        if self.method.as_ref().is_some_and(|only| only != "*" && only != method) {
            return None;
        }
        let (mut bindings, mut pattern) =
            (Bindings::new(), parts(self.from.as_deref().unwrap_or("*")).peekable());
        while let Some(token) = pattern.next() {
            if token == "*" && pattern.peek().is_none() {
                return Some((bindings, path));
            }
            let (part, rest) = path.split_first()?;
            match token.strip_prefix(':') {
                Some(name) => bindings.insert(0, (name.into(), part.as_str().into())),
                None if token == "*" => bindings.insert(0, (token.into(), part.as_str().into())),
                None if token == part => {}
                None => return None,
            }
            path = rest;
        }
        path.is_empty().then_some((bindings, path))
    }

    /// A value of the rule's `query`, with a variable replaced and converted as `formats` says.
    fn fill(&self, value: &Value, bindings: &Bindings) -> Value {
        let name = match value {
            Value::Array(items) => return items.iter().map(|item| self.fill(item, bindings)).collect(),
            Value::String(text) if text == "*" => text,
            Value::String(text) if text.starts_with(':') => &text[1..],
            _ => return value.clone(),
        };
        let bound = value_of(bindings, name).unwrap_or(value);
        let converted = match (self.formats.get(name).and_then(Value::as_str), bound.as_str()) {
            (Some("int"), Some(text)) => text.parse::<i64>().ok().map(Value::from),
            (Some("bool"), Some(text)) => text.to_lowercase().parse::<bool>().ok().map(Value::from),
            _ => None,
        };
        converted.unwrap_or_else(|| bound.clone())
    }
}

/// The encoded path, relative to the design document, and the query that the first fitting rule gives.
pub fn apply(
    rules: &[Rule],
    method: &str,
    path: &[String],
    query: &Query,
) -> Result<(String, Query), Refusal> {
    let mut bindings = Bindings::new();
    for (name, text) in query.0.iter().rev() {
        let value = match KEYS.contains(&name.as_str()) {
            true => serde_json::from_str(text).map_err(|_| Refusal::bad_request("invalid UTF-8 JSON"))?,
            false => text.as_str().into(),
        };
        bindings.push((name.clone(), value));
    }
    let fitting = rules.iter().find_map(|rule| Some((rule, rule.bind(method, path)?)));
    let (rule, (from_path, rest)) = fitting.ok_or_else(|| Refusal::not_found("missing"))?;
    bindings.extend(from_path.into_iter().rev());
    let own: Bindings =
        rule.query.iter().map(|(name, value)| (name.clone(), rule.fill(value, &bindings))).collect();
    bindings.retain(|(name, _)| !rule.query.contains_key(name));
    bindings.splice(..0, own);

    let mut target = Vec::new();
    for token in parts(&rule.to) {
        match token.strip_prefix(':') {
            Some(name) => target.push(value_of(&bindings, name).map_or("undefined".into(), plain)),
            None if token == "*" => {
                target.extend_from_slice(rest);
                break;
            }
            None => target.push(token.into()),
        }
    }
    let parameter = |(name, value): (String, Value)| {
        let text = if KEYS.contains(&name.as_str()) { value.to_string() } else { plain(&value) };
        (name != "*").then_some((name, text))
    };
    let path = Vec::from_iter(target.iter().map(|part| uri::encode(part))).join("/");
    Ok((path, Query(bindings.into_iter().filter_map(parameter).collect())))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_first_rule_that_fits_gives_the_path_and_the_query() {
        let rules: Vec<Rule> = serde_json::from_value(json!([
            { "from": "/a/:id", "to": "../../:id", "method": "PUT" },
            { "from": "/a/:n", "to": "_view/v", "query": { "key": [":n", {}], "limit": 2 }, "formats": { "n": "int" } },
            { "from": "/files/*", "to": "static/*" },
        ]))
        .unwrap();
        let rewritten = |method, path: &str, query: Query| {
            let path = Vec::from_iter(parts(path).map(String::from));
            apply(&rules, method, &path, &query).map(|(path, query)| path + &query.text())
        };
        assert_eq!(rewritten("PUT", "a/x y", Query::default()).unwrap(), "../../x%20y?id=x%20y");
        let limited = Query::default().with("limit", 9);
        assert_eq!(rewritten("GET", "a/7", limited).unwrap(), "_view/v?key=%5B7%2C%7B%7D%5D&limit=2&n=7");
        assert_eq!(rewritten("GET", "files/css/a.css", Query::default()).unwrap(), "static/css/a.css");
        assert_eq!(rewritten("GET", "a/1/2", Query::default()).unwrap_err().status, 404);
    }
}
