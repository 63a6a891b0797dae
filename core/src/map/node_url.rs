//! A node's address.

use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// A node's base URL, such as `http://10.0.0.1:5984`. It never holds a login.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct NodeUrl {
    /// Whether the scheme is `https`.
    pub tls: bool,
    /// A name or an address. An IPv6 address has no brackets here.
    pub host: String,
    /// The TCP port. The default is 80, or 443 with TLS.
    pub port: u16,
    /// Empty, or a path such as `/couch` when the node is a proxy mounted there.
    pub prefix: String,
}

impl NodeUrl {
    pub(super) fn from_parts(host: &str, port: &str) -> Result<NodeUrl, String> {
        let host = host.trim();
        let bare = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
        let legal = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
        if bare.parse::<Ipv6Addr>().is_err() && (host.is_empty() || !host.bytes().all(legal)) {
            return Err(format!("{host:?} is not a host name or an IP address"));
        }
        match port.trim().parse() {
            Ok(port @ 1..) => {
                Ok(NodeUrl { tls: false, host: bare.to_ascii_lowercase(), port, prefix: String::new() })
            }
            _ => Err(format!("{port:?} is not a port from 1 to 65535")),
        }
    }

    /// `host:port`, as in a `Host` header.
    pub fn authority(&self) -> String {
        match self.host.contains(':') {
            true => format!("[{}]:{}", self.host, self.port),
            false => format!("{}:{}", self.host, self.port),
        }
    }
}

impl FromStr for NodeUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<NodeUrl, String> {
        // A login is refused first, since the errors below quote the text and would show its password.
        if text.contains('@') {
            return Err("a node's URL holds no login; set SECTIONAL_COUCH_USER and \
                        SECTIONAL_COUCH_PASSWORD instead"
                .into());
        }
        let (tls, rest) = match text.trim().split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => (false, rest),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https") => (true, rest),
            _ => return Err(format!("{text:?} does not begin with http:// or https://")),
        };
        let (authority, prefix) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        if !prefix.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/-._~%".contains(&byte)) {
            return Err(format!("{prefix:?} is not a plain path"));
        }
        let (host, port) = match authority.rsplit_once(':') {
            Some((host, _)) if host.contains(':') && !host.starts_with('[') => {
                return Err(format!("in {text:?}, the IPv6 address needs brackets"));
            }
            Some(pair) if !authority.ends_with(']') => pair,
            _ => (authority, if tls { "443" } else { "80" }),
        };
        let prefix = prefix.trim_end_matches('/').to_string();
        Ok(NodeUrl { tls, prefix, ..NodeUrl::from_parts(host, port)? })
    }
}

impl fmt::Display for NodeUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.tls { "https" } else { "http" };
        f.pad(&format!("{scheme}://{}{}", self.authority(), self.prefix))
    }
}

impl TryFrom<String> for NodeUrl {
    type Error = String;

    fn try_from(text: String) -> Result<NodeUrl, String> {
        text.parse()
    }
}

impl From<NodeUrl> for String {
    fn from(url: NodeUrl) -> String {
        url.to_string()
    }
}
