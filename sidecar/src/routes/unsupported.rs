//! Refusing the requests that a setting of the nodes would have answered otherwise.
//! `sectional doctor` names those settings.

use sectional_cluster::client::NodeSettings;
use sectional_core::Refusal;
use sectional_core::route::Route;

fn refusal(setting: &str) -> Refusal {
    Refusal::not_implemented(format!(
        "The nodes' setting {setting} is not supported. See `sectional doctor`."
    ))
}

/// Whether a key of `[vhosts]` can match a host. A label that is `*` or begins with `:` matches any.
fn may_match(pattern: &str, host: &str) -> bool {
    fn labels(text: &str) -> impl Iterator<Item = &str> {
        let name = text.split('/').next().unwrap_or_default();
        name.rsplit_once(':')
            .filter(|(_, port)| port.parse::<u16>().is_ok())
            .map_or(name, |(name, _)| name)
            .rsplit('.')
    }
    let mut given = labels(host);
    for wanted in labels(pattern) {
        match given.next() {
            Some(_) if wanted == "*" => return true,
            Some(label) if wanted.starts_with(':') || label.eq_ignore_ascii_case(wanted) => {}
            _ => return false,
        }
    }
    given.next().is_none()
}

pub fn check(settings: &NodeSettings, route: &Route, host: &str) -> Result<(), Refusal> {
    match route {
        Route::Server(
            sectional_core::route::ServerOp::Admin(_) | sectional_core::route::ServerOp::Health,
        ) => Ok(()),
        _ if settings.virtual_hosts.iter().any(|pattern| may_match(pattern, host)) => {
            Err(refusal("[vhosts]"))
        }
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_virtual_host_matches_by_its_labels() {
        assert!(
            may_match("app.example:5984/path", "APP.example:80") && may_match("*.example", "a.b.example")
        );
        assert!(may_match(":db.example", "a.example") && !may_match(":db.example", "a.b.example"));
        assert!(!may_match("app.example", "example") && !may_match("app.example", "127.0.0.1:5984"));
    }
}
