//! The nodes' settings as the catalogue keeps them, and giving them to one node.

use std::collections::BTreeMap;
use std::time::Duration;

use hyper::Method;
use hyper::header::{HeaderName, HeaderValue};
use sectional_core::{NodeId, uri};
use serde_json::Value;

use super::mirror::Mirror;
use crate::Fault;
use crate::nodes::couch::{Config, Endpoint, Health};
use crate::nodes::generations::Writes;
use crate::nodes::json;
use crate::protocol::config::{PER_USER, Scope, scope_of};

const PREFIX: &str = "setting:";
const CALL_TIMEOUT: Duration = Duration::from_secs(5);

/// Values by section and key. `None` is for a setting that was deleted.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Wanted(BTreeMap<(String, String), Option<String>>);

impl Wanted {
    /// The name of the fact that holds a setting of one node, or of all.
    pub fn fact_name(node: Option<&NodeId>, section: &str, key: &str) -> String {
        format!("{PREFIX}{}/{}/{}", node.map_or("", NodeId::as_str), uri::encode(section), uri::encode(key))
    }

    /// The settings that are recorded for a node, or with no node for all of them. Where both the
    /// cluster and the node have a value, the one that was set last holds.
    pub(super) fn of(mirror: &Mirror, node: Option<&NodeId>) -> Wanted {
        let mut facts = Vec::from_iter(mirror.facts(PREFIX));
        facts.sort_by_key(|(_, ticket, _)| *ticket);
        let setting = |(name, _, value): (&str, _, &Value)| {
            let mut parts = name.split('/').map(|part| uri::decode(part.as_bytes()).ok().map(String::from));
            let (whose, section, key) = (parts.next()??, parts.next()??, parts.next()??);
            let applies = whose.is_empty() || node.is_some_and(|node| node.as_str() == whose);
            applies.then(|| ((section, key), value.as_str().map(String::from)))
        };
        let mut wanted = Wanted::default();
        wanted.0.extend(facts.into_iter().filter_map(setting));
        wanted
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// What is recorded for a setting, if anything is.
    pub fn get(&self, section: &str, key: &str) -> Option<Option<&str>> {
        self.0.get(&(section.into(), key.into())).map(Option::as_deref)
    }

    /// Lays these values over a node's.
    pub fn lay_over(&self, config: &mut Config) {
        self.0.iter().for_each(|((section, key), value)| config.set(section, key, value.as_deref()));
    }

    /// The settings that a node with this `config` must be given. The node's own `couch_peruser` is kept
    /// off, since the sidecar does that work.
    pub fn lacking_in<'a>(&'a self, config: &Config) -> Vec<(&'a str, &'a str, Option<&'a str>)> {
        let lacking = |((section, key), value): (&'a (String, String), &'a Option<String>)| {
            let (section, key, value) = (section.as_str(), key.as_str(), value.as_deref());
            match scope_of(section, key) {
                Scope::Sidecar => {
                    config.is_on(PER_USER.0, PER_USER.1).then_some((section, key, Some("false")))
                }
                _ => (config.exact(section, key) != value).then_some((section, key, value)),
            }
        };
        self.0.iter().filter_map(lacking).collect()
    }

    /// Gives a node the settings that it lacks, and notes the result in its `Health`. A value that the
    /// node refuses is logged and skipped: the node could otherwise never be used again. Returns the section and key
    /// of each such value.
    pub async fn apply(&self, root: &Endpoint) -> Result<Vec<(String, String)>, Fault> {
        let mut refused = Vec::new();
        if !root.server.health.as_ref().is_some_and(Health::has_config) {
            return Ok(refused);
        }
        let lacking = self.lacking_in(&root.read_config().await?);
        for &(section, key, value) in &lacking {
            match send_setting(root, section, key, value).await {
                Err(fault) if fault.is_transient() => return Err(fault),
                Err(fault) => {
                    tracing::error!(url = root.server.url, ?section, ?key, %fault, "a node refuses a setting");
                    refused.push((section.into(), key.into()));
                }
                Ok(()) => tracing::info!(url = root.server.url, ?section, ?key, "gave a node a setting"),
            }
        }
        if !lacking.is_empty() {
            root.read_config().await?;
        }
        Ok(refused)
    }
}

/// Sets a value on one node, or deletes it. A node that cannot write its ini file is told to keep the
/// value in memory, and is given the value again after a restart.
pub(crate) async fn send_setting(
    root: &Endpoint,
    section: &str,
    key: &str,
    value: Option<&str>,
) -> Result<(), Fault> {
    let path = format!("{}/{}/{}", Config::PATH, uri::encode(section), uri::encode(key));
    let send = async |persist: &'static str| {
        let call = match value {
            Some(value) => root.call(Method::PUT, &path, Writes::Server).json(json::quote(value)),
            None => root.call(Method::DELETE, &path, Writes::Server),
        };
        let call = call.header(HeaderName::from_static("x-couch-persist"), HeaderValue::from_static(persist));
        call.timeout(CALL_TIMEOUT).bytes().await.map(drop)
    };
    match send("true").await {
        Err(fault) if fault.status() == Some(400) => send("false").await,
        Err(fault) if fault.status() == Some(404) && value.is_none() => Ok(()),
        other => other,
    }
}
