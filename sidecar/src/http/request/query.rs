//! A request's query.

use sectional_core::{Refusal, uri};

/// A query's parameters, decoded and in order.
#[derive(Debug, Clone, Default)]
pub struct Query(pub Vec<(String, String)>);

impl Query {
    /// The last value given under a name.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().rfind(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    pub fn is(&self, name: &str) -> bool {
        self.get(name) == Some("true")
    }

    pub fn number(&self, name: &str) -> Result<Option<u64>, Refusal> {
        let bad = |_| {
            Refusal::new(400, "query_parse_error", format!("`{name}` must be a number that is not negative."))
        };
        self.get(name).map(|value| value.parse().map_err(bad)).transpose()
    }

    pub fn without(&self, names: &[&str]) -> Query {
        Query(self.0.iter().filter(|(name, _)| !names.contains(&name.as_str())).cloned().collect())
    }

    pub fn with(mut self, name: &str, value: impl ToString) -> Query {
        self.0.retain(|(key, _)| key != name);
        self.0.push((name.into(), value.to_string()));
        self
    }

    /// About how many bytes of memory the query takes.
    pub fn size(&self) -> usize {
        self.0.iter().map(|(name, value)| 2 * size_of::<String>() + name.len() + value.len()).sum()
    }

    /// Empty, or the encoded query with its `?`.
    pub fn text(&self) -> String {
        let pair = |(at, (name, value)): (usize, &(String, String))| {
            format!("{}{}={}", if at == 0 { '?' } else { '&' }, uri::encode(name), uri::encode(value))
        };
        self.0.iter().enumerate().map(pair).collect()
    }
}
