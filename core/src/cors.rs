//! Which pages may read a reply, by the nodes' CORS settings. It is for errors that no node has seen.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// The origins that one host name lets in.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rule {
    /// The origins whose pages may read replies. `*` stands for any origin.
    pub origins: Vec<String>,
    /// Whether a page may send cookies and passwords.
    pub credentials: bool,
}

/// The CORS rules by host name. The rule under the empty name holds for all other hosts. With CORS off there
/// are no rules.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Cors(pub BTreeMap<String, Rule>);

impl Cors {
    /// Whether CORS is off.
    pub fn is_off(&self) -> bool {
        self.0.is_empty()
    }

    /// The headers of a reply to a page from `origin`. `host` may have a port.
    pub fn headers(&self, origin: &str, host: &str) -> Vec<(&'static str, String)> {
        let (origin, name) = (origin.to_ascii_lowercase(), host.split(':').next().unwrap_or_default());
        let mut headers = Vec::new();
        if let Some(rule) = self.0.get(name).or_else(|| self.0.get(""))
            && rule.origins.iter().any(|allowed| allowed == "*" || *allowed == origin)
        {
            if rule.credentials && origin != "*" {
                headers.push(("Access-Control-Allow-Credentials", "true".into()));
            }
            headers.push(("Access-Control-Allow-Origin", origin));
        }
        headers
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hosts_own_rule_replaces_the_general_one() {
        let rule = |origin: &str, credentials| Rule { origins: vec![origin.into()], credentials };
        let cors = Cors([("".into(), rule("http://a", true)), ("open".into(), rule("*", false))].into());
        assert_eq!(cors.headers("HTTP://A", "db:80").last().unwrap().1, "http://a");
        assert_eq!(cors.headers("http://a", "db").len(), 2);
        assert_eq!(cors.headers("http://b", "db"), []);
        assert_eq!(cors.headers("http://b", "open:80"), [("Access-Control-Allow-Origin", "http://b".into())]);
        assert_eq!(Cors::default().headers("http://a", "db"), []);
    }
}
