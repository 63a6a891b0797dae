//! What `sectional doctor` finds: an etcd or a login that fails, and settings or names that Sectional cannot serve.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::future::join_all;
use hyper::HeaderMap;
use sectional_core::{DbName, NodeId};
use serde::{Deserialize, Serialize};

use crate::nodes::Nodes;
use crate::nodes::couch::{Config, NodeSettings, Setting};
use crate::nodes::probe;
use crate::nodes::topology::Topology;
use crate::protocol::config::AUTO_PURGE;
use crate::record::map_store::Maps;

/// One thing that is wrong.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Finding {
    /// The nodes that have the problem. It is empty for a problem of a proxy.
    pub nodes: Vec<NodeId>,
    /// What is wrong. The text names settings, and never a secret's value.
    pub problem: String,
    /// What to do.
    pub remedy: String,
}

impl Finding {
    /// A finding about a proxy, which therefore lists no node.
    pub fn of_proxy(problem: impl Into<String>, remedy: impl Into<String>) -> Finding {
        Finding { nodes: Vec::new(), problem: problem.into(), remedy: remedy.into() }
    }
}

/// The oldest and the newest release of CouchDB that Sectional is tested with.
const VERSIONS: std::ops::RangeInclusive<[u32; 2]> = [3, 3]..=[3, 5];

/// Each setting of one node that Sectional cannot work with, and what to do about it.
fn unsupported(config: &Config) -> Vec<(&'static str, &'static str)> {
    let settings = NodeSettings::of(config);
    let is_hidden = |key: &&str| {
        config
            .get("chttpd_auth", key)
            .is_some_and(|name| !sectional_core::login::is_credential(name.as_bytes()))
    };
    let lacks_basic = config
        .get("chttpd", "authentication_handlers")
        .is_some_and(|handlers| !handlers.contains("default_authentication_handler"));
    let restricts_endpoints = config
        .get("replicator", "valid_endpoint_protocols")
        .is_some_and(|list| !list.split(',').any(|protocol| protocol.trim() == "http"));
    let checks = [
        (
            config.get(AUTO_PURGE.0, AUTO_PURGE.1).is_some_and(|ttl| !matches!(ttl, "" | "infinity")),
            "[couch_auto_purge_plugin] deleted_document_ttl is set. A node that purges by itself gets the documents back from other copies, perhaps as they were before their deletion.",
            "Remove it, and purge through the edge with _purge.",
        ),
        (
            !settings.virtual_hosts.is_empty(),
            "[vhosts] has entries. Requests for those hosts are refused, and no request goes straight to a node.",
            "Remove them, and rewrite paths in nginx.",
        ),
        (
            config.get("cluster", "placement").is_some(),
            "[cluster] placement is set. A standalone node has no zones to place a copy in.",
            "Remove it, and give the nodes zones in the map.",
        ),
        (
            lacks_basic,
            "[chttpd] authentication_handlers lacks default_authentication_handler, by which the sidecar logs in.",
            "Add it at the end of the list.",
        ),
        (
            ["x_auth_username", "x_auth_roles", "x_auth_token"].iter().any(is_hidden),
            "[chttpd_auth] x_auth_username, x_auth_roles or x_auth_token names a header that the sidecar does not pass on.",
            "Use names of your own that begin with X-.",
        ),
        (
            settings.document_size < 256 << 10,
            "[couchdb] max_document_size is below 256 KiB. The node may refuse the cluster's own records, and jobs then fail.",
            "Raise it to 262144 or more.",
        ),
        (
            settings.id_length < 300,
            "[couchdb] max_document_id_length is below 300. The node may refuse the ids of the cluster's own records.",
            "Raise it to 300 or more.",
        ),
        (
            settings.request_size < 32 << 10,
            "[chttpd] max_http_request_size is below 32 KiB. The node may refuse the cluster's own records.",
            "Raise it to 32768 or more.",
        ),
        (
            config.number("chttpd", "max_uri_length").is_some_and(|most| (1..1024).contains(&most)),
            "[chttpd] max_uri_length is below 1024. The node may refuse the sidecar's own requests.",
            "Raise it to 1024 or more.",
        ),
        (
            config.number("couchdb", "idle_check_timeout").is_some_and(|millis| millis < 5000),
            "[couchdb] idle_check_timeout is below 5 s. The node may seem to restart again and again.",
            "Raise it to 5000 or more.",
        ),
        (
            settings.row_limit == Some(0),
            "[query_server_config] query_limit or partition_query_limit is 0, so nothing can be listed.",
            "Raise it, or remove it.",
        ),
        (
            restricts_endpoints,
            "[replicator] valid_endpoint_protocols forbids http. The sidecar runs the replications, and does not read it.",
            "Remove it, and limit the sidecar's connections by a firewall.",
        ),
    ];
    checks.into_iter().filter(|(fails, ..)| *fails).map(|(_, problem, remedy)| (problem, remedy)).collect()
}

/// Whether this proxy can use its etcd, if it has one.
pub(crate) async fn of_store(maps: &Maps) -> Option<Finding> {
    let why = match maps.peers().await {
        Err(error) => error.to_string(),
        Ok(_) if !maps.has_lease() => "it answers, but this proxy holds no lease".into(),
        Ok(_) => return None,
    };
    Some(Finding::of_proxy(
        format!(
            "etcd cannot be used ({why}). Until it can, jobs and the replications of _replicator stand still, and databases, their _security and the map cannot change."
        ),
        "Bring etcd back. The sidecar's log says what fails.",
    ))
}

/// The databases whose names promise rules that the nodes do not apply.
pub(crate) fn of_names(dbs: &[DbName], map: &sectional_core::Map, settings: &NodeSettings) -> Vec<Finding> {
    let in_shards = |db: &DbName| {
        Finding::of_proxy(
            format!(
                "[chttpd_auth] authentication_db names {db}, which was created before that, in shards. No node can log users in from it."
            ),
            "Replicate it to another database, delete it, create it again, and replicate the documents back.",
        )
    };
    let users = dbs.iter().filter(|db| db.as_str() == settings.users_db && !map.is_on_every_node(db));
    let finding = |db: &DbName| {
        Finding::of_proxy(
            format!(
                "The database {db} is named like a users' database, but its passwords are stored as plain text, and every member can read them."
            ),
            "Replicate what you need of it to a database of another name, delete it, and have its passwords changed.",
        )
    };
    dbs.iter().filter(|db| settings.is_nested_users(db)).map(finding).chain(users.map(in_shards)).collect()
}

/// A database is in use for this long after a request.
pub(crate) const IN_USE: std::time::Duration = std::time::Duration::from_secs(60);

/// The nodes that may keep fewer databases open than they have copies of these.
pub(crate) fn of_open_databases(topology: &Topology, in_use: &[DbName]) -> Vec<Finding> {
    let finding = |node: &NodeId| {
        let most = topology.health(node)?.settings()?.open_databases;
        let shards = in_use.iter().flat_map(|db| &topology.layout(db).shards);
        let used = shards.filter(|shard| shard.copies.contains(node)).count() as u64;
        (used > most).then(|| Finding {
            nodes: vec![node.clone()],
            problem: format!(
                "{used} of its copies were used in the last minute, and [couchdb] max_dbs_open is {most}. It keeps closing and opening them, which is slow."
            ),
            remedy: format!("Raise it to {} or more, and the node's limit on open files with it.", used.next_multiple_of(500)),
        })
    };
    topology.servers.keys().filter_map(finding).collect()
}

/// Examines every node. `headers` are an admin's, so that this works even if the sidecar's login is refused.
pub(crate) async fn examine(nodes: &Nodes, headers: &Arc<HeaderMap>) -> Vec<Finding> {
    let (topology, mut findings) = (nodes.topology(), Vec::<Finding>::new());
    let mut add = |node: &NodeId, problem: &str, remedy: &str| match findings
        .iter_mut()
        .find(|known| known.problem == problem)
    {
        Some(known) => known.nodes.push(node.clone()),
        None => findings.push(Finding {
            nodes: vec![node.clone()],
            problem: problem.into(),
            remedy: remedy.into(),
        }),
    };
    let roots = topology.roots(headers);
    let configs = join_all(roots.iter().map(|(_, root)| root.get(Config::PATH).parse::<Config>())).await;
    let (mut first, mut first_version) = (None::<(&NodeId, Config)>, None);
    for ((node, root), config) in roots.iter().zip(configs) {
        let Some(health) = &root.server.health else { continue };
        if health.is_paused() {
            add(node, "It is paused.", "Run `sectional node resume` when the work on it is done.");
            continue;
        }
        if let Some(problem) = health.problem() {
            add(
                node,
                &format!("It is down: {problem}."),
                "Bring it back, or replace it with `sectional node replace`.",
            );
            continue;
        }
        if let Some(problem) = probe::login_problem(nodes, health) {
            add(node, &problem, probe::LOGIN_REMEDY);
        }
        if !health.has_config() {
            continue;
        }
        if let Some(version @ [major, minor, patch]) = health.version() {
            if !VERSIONS.contains(&[major, minor]) {
                add(node, &format!("CouchDB {major}.{minor} is not supported."), "Use CouchDB 3.3 to 3.5.");
            }
            let (other, usual) = *first_version.get_or_insert((node, version));
            if usual != version {
                let problem = format!("Its version, {major}.{minor}.{patch}, is not that of {other}.");
                add(
                    node,
                    &problem,
                    "Finish the upgrade. Until then some answers depend on the node that is asked.",
                );
            }
        }
        let config = match config {
            Ok(config) => config,
            Err(fault) => {
                add(
                    node,
                    &format!("Its settings cannot be read: {fault}"),
                    "Give every node the same admins.",
                );
                continue;
            }
        };
        unsupported(&config).into_iter().for_each(|(problem, remedy)| add(node, problem, remedy));
        if roots.len() > 1 && config.get("chttpd_auth", "secret").is_none() {
            add(
                node,
                "[chttpd_auth] secret is not set. Each node will draw its own, and refuse the others' cookies.",
                "PUT one to /_node/_local/_config/chttpd_auth/secret.",
            );
        }
        let (other, usual) = first.get_or_insert_with(|| (node, config.clone()));
        for name in BTreeSet::from_iter(usual.differences(&config).iter().map(Setting::subject)) {
            add(
                node,
                &format!("{name} is not as on {other}."),
                "Set it for all under /_node/_local/_config, or in the same way in each node's file.",
            );
        }
    }
    findings
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn config(value: serde_json::Value) -> Config {
        serde_json::from_value(value).unwrap()
    }

    #[test]
    fn each_unsupported_setting_is_named() {
        assert!(unsupported(&Config::default()).is_empty());
        for (section, key, value) in [
            ("cluster", "placement", "a:1"),
            ("chttpd", "authentication_handlers", "{chttpd_auth, cookie_authentication_handler}"),
            ("chttpd_auth", "x_auth_roles", "Remote-Groups"),
            ("couchdb", "max_document_size", "1000"),
            ("couchdb", "max_document_id_length", "40"),
            ("chttpd", "max_http_request_size", "1000"),
            ("chttpd", "max_uri_length", "100"),
            ("query_server_config", "query_limit", "0"),
            ("replicator", "valid_endpoint_protocols", "https"),
        ] {
            let found = unsupported(&config(json!({ section: { key: value } })));
            assert!(
                found.len() == 1 && found[0].0.contains(section) && found[0].0.contains(key),
                "{key}: {found:?}"
            );
        }
    }
}
