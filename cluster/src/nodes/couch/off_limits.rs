//! The addresses that a client's replication may not connect to.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use super::login::parse_url;

/// How long a name may take to resolve.
const RESOLVE_WITHIN: Duration = Duration::from_secs(5);

/// Servers, by what their names resolve to, since one address has many spellings.
#[derive(Debug, Clone, Default)]
pub struct OffLimits {
    addresses: Vec<SocketAddr>,
    /// Each server's host and port as well, for a name that does not resolve now.
    names: Vec<(String, u16)>,
}

/// One form for all the addresses that lead to this machine itself, and for IPv4 within IPv6.
fn canonical(address: SocketAddr) -> SocketAddr {
    let ip = match address.ip().to_canonical() {
        ip if ip.is_loopback() || ip.is_unspecified() => IpAddr::V4(Ipv4Addr::LOCALHOST),
        ip => ip,
    };
    SocketAddr::new(ip, address.port())
}

fn host_and_port(url: &str) -> Option<(String, u16)> {
    let (url, _) = parse_url(url).ok()?;
    let port = url.port_u16().unwrap_or(if url.scheme_str() == Some("https") { 443 } else { 80 });
    Some((url.host()?.trim_matches(['[', ']']).trim_end_matches('.').to_lowercase(), port))
}

impl OffLimits {
    /// Resolves the servers at these URLs.
    pub async fn of(urls: impl IntoIterator<Item = &str>) -> OffLimits {
        let names = Vec::from_iter(urls.into_iter().filter_map(host_and_port));
        let resolve = async |name: &(String, u16)| {
            let found = tokio::time::timeout(RESOLVE_WITHIN, tokio::net::lookup_host(name.clone())).await;
            Vec::from_iter(found.into_iter().flatten().flatten().map(canonical))
        };
        let addresses = futures_util::future::join_all(names.iter().map(resolve)).await.concat();
        OffLimits { addresses, names }
    }

    /// Whether the two have a server in common.
    pub fn meets(&self, other: &OffLimits) -> bool {
        other.addresses.iter().any(|address| self.has(*address))
            || other.names.iter().any(|name| self.names.contains(name))
    }

    pub(super) fn has(&self, address: SocketAddr) -> bool {
        self.addresses.contains(&canonical(address))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_server_is_known_however_its_address_is_spelled() {
        let limits = OffLimits::of(["http://127.0.0.1:80"]).await;
        for host in
            ["localhost", "LOCALHOST:80", "127.1", "2130706433", "0.0.0.0", "[::1]", "[::ffff:127.0.0.1]:080"]
        {
            assert!(
                limits.meets(&OffLimits::of([format!("http://me:pw@{host}/db").as_str()]).await),
                "{host}"
            );
        }
        assert!(!limits.meets(&OffLimits::of(["https://127.0.0.1/db", "http://127.0.0.1:81"]).await));
    }
}
