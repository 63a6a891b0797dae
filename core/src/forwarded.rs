//! What a balancer in front says of a request, read as CouchDB reads it.

use std::net::{IpAddr, Ipv4Addr};

use serde::{Deserialize, Serialize};

/// The names, in lower case, of the headers from which a `Location` gets its host and scheme.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Forwarded {
    /// `[chttpd] x_forwarded_host`.
    pub host: String,
    /// `[chttpd] x_forwarded_proto`, which counts if it says `https`.
    pub proto: String,
    /// `[chttpd] x_forwarded_ssl`, which counts if it says `on`.
    pub ssl: String,
}

impl Default for Forwarded {
    fn default() -> Forwarded {
        Forwarded {
            host: "x-forwarded-host".into(),
            proto: "x-forwarded-proto".into(),
            ssl: "x-forwarded-ssl".into(),
        }
    }
}

impl Forwarded {
    /// Whether the names are CouchDB's defaults.
    pub fn is_usual(&self) -> bool {
        *self == Forwarded::default()
    }
}

/// The address by which a server counts a client's failed logins. That is the last of `X-Forwarded-For` if the
/// connection comes from this machine or a private IPv4 network, and otherwise the `peer` itself.
pub fn client<'a>(peer: &'a [u8], forwarded_for: Option<&'a [u8]>) -> &'a [u8] {
    let is_balancer = || match str::from_utf8(peer).ok().and_then(|text| text.parse::<IpAddr>().ok()) {
        Some(IpAddr::V4(ip)) => {
            ip.is_private() || ip == Ipv4Addr::LOCALHOST || matches!(ip.octets(), [100, 64..=127, ..])
        }
        Some(IpAddr::V6(_)) => false,
        None => peer.starts_with(b"unix:"),
    };
    let last =
        forwarded_for.and_then(|list| list.rsplit(|byte| *byte == b',').next()).map(<[u8]>::trim_ascii);
    last.filter(|last| !last.is_empty() && is_balancer()).unwrap_or(peer)
}

/// Whether a server takes a client's `X-Couch-Request-ID` in place of one of its own.
pub fn is_request_id(id: &[u8]) -> bool {
    (1..=36).contains(&id.len()) && id.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_private_peer_may_name_its_client() {
        let named =
            |peer: &'static str| client(peer.as_bytes(), Some(b"192.0.2.1, 192.0.2.2")) == b"192.0.2.2";
        assert!(
            ["127.0.0.1", "10.1.2.3", "172.31.0.1", "192.168.0.1", "100.64.0.1", "unix:"].map(named)
                == [true; 6]
        );
        assert!(["127.0.0.2", "172.32.0.1", "198.51.100.1", "::1"].map(named) == [false; 4]);
        assert_eq!([None, Some(&b" "[..])].map(|list| client(b"10.0.0.1", list)), [b"10.0.0.1"; 2]);
    }

    #[test]
    fn a_request_id_is_short_and_plain() {
        assert!(is_request_id(b"Order_17-a"));
        assert!([&b""[..], b"a b", &[b'a'; 37]].map(is_request_id) == [false; 3]);
    }
}
