//! The settings that all nodes share. Changes are recorded in the catalogue, and the nodes are kept in line.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use hyper::HeaderMap;
use sectional_core::{NodeId, Refusal};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};

use crate::Fault;
use crate::nodes::couch::{Config, Endpoint, Health, Login};
use crate::nodes::probe;
use crate::process::workers::Workers;
use crate::protocol::config::{AUTO_PURGE, PER_USER, Scope, ends_basic_logins, is_hashed, scope_of};
use crate::record::catalogue::{Catalogue, Turn, Wanted, send_setting};

/// How often the nodes' settings are compared with the catalogue.
const COMPARE_EVERY: Duration = Duration::from_secs(2);
/// How often the catalogue is looked at for a changed setting.
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// How long a node may take to hash a password.
const HASH_WITHIN: Duration = Duration::from_secs(15);
const FIRST_ROUND: Duration = Duration::from_secs(5);
/// The most bytes of a section's name, a key and a value together.
const MAX_SETTING: usize = 64 << 10;

/// A setting, and its new value. `None` deletes it.
#[derive(Clone, Copy)]
pub struct Change<'a> {
    /// The section, such as `chttpd`.
    pub section: &'a str,
    /// The key within the section.
    pub key: &'a str,
    /// The new value, or `None` to delete the setting.
    pub value: Option<&'a str>,
}

/// The outcome of changing a setting.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Changed {
    /// The value before.
    pub old: Option<String>,
    /// Whether a majority of the nodes has the change's record, and no node refuses the change.
    pub is_durable: bool,
    /// Whether nothing was done, since the setting belongs to one machine.
    pub is_ignored: bool,
}

/// Reads and changes the nodes' settings.
pub struct NodeConfig {
    pub(crate) catalogue: Arc<Catalogue>,
    login: Option<Login>,
}

impl NodeConfig {
    pub(crate) fn new(catalogue: &Arc<Catalogue>, login: Option<Login>) -> Arc<NodeConfig> {
        Arc::new(NodeConfig { catalogue: catalogue.clone(), login })
    }

    /// The nodes that are up and have CouchDB's settings, best first.
    fn roots(&self, headers: &Arc<HeaderMap>) -> Vec<(NodeId, Endpoint)> {
        let mut roots = self.catalogue.nodes.topology().roots(headers);
        let fits = |health: &Health| health.has_config() && !health.is_down();
        roots.retain(|(_, root)| root.server.health.as_ref().is_some_and(fits));
        roots
    }

    fn no_node(&self) -> Refusal {
        let topology = self.catalogue.nodes.topology();
        match topology.servers.values().flat_map(|server| &server.health).any(Health::has_config) {
            true => Refusal::unavailable("No node is reachable."),
            false => Refusal::not_implemented("The cluster's settings need CouchDB nodes."),
        }
    }

    /// All settings by section and key, if a node shows them to `client`.
    pub async fn all(
        &self,
        client: &Arc<HeaderMap>,
    ) -> Result<BTreeMap<String, BTreeMap<String, String>>, Refusal> {
        Ok(self.read(None, client).await?.0)
    }

    /// A node's settings, with the recorded ones in their place.
    async fn read(&self, node: Option<&NodeId>, headers: &Arc<HeaderMap>) -> Result<Config, Refusal> {
        for (_, root) in self.roots(headers).iter().filter(|(name, _)| node.is_none_or(|node| node == name)) {
            let mut config: Config = match root.get(Config::PATH).parse().await {
                Err(fault) if fault.is_transient() => continue,
                other => other?,
            };
            self.catalogue.wanted_config(node).lay_over(&mut config);
            config.set("couchdb", "uuid", Some(&self.catalogue.nodes.topology().map.uuid));
            return Ok(config);
        }
        Err(self.no_node())
    }

    /// Reads the settings of every node that is up.
    pub(crate) async fn read_again(&self) {
        let read = |(_, root): (NodeId, Endpoint)| async move {
            let config = root.read_config().await?;
            match &root.server.health {
                // A reload drops what a node was told in memory only.
                Some(health) if config.exact("dreyfus", "name") != Some(probe::NAMELESS) => {
                    probe::make_versions_safe(&root, health).await
                }
                _ => Ok(()),
            }
        };
        // A node that fails now is read by its probes.
        join_all(self.roots(&self.catalogue.nodes.login).into_iter().map(read)).await;
    }

    /// Whether the catalogue decides on a setting, so that a change made on one node alone would be undone.
    pub fn is_kept(&self, section: &str, key: &str) -> bool {
        scope_of(section, key) == Scope::Sidecar
            || (section, key) == AUTO_PURGE
            || self.catalogue.wanted_config(None).get(section, key).is_some()
    }

    /// Changes a setting on all nodes, or on one. The caller has made sure that its client is a server admin.
    pub async fn set(&self, node: Option<&NodeId>, change: Change<'_>) -> Result<Changed, Refusal> {
        let Change { section, key, .. } = change;
        let change = Change { value: change.value.map(str::trim), ..change };
        if section.len() + key.len() + change.value.map_or(0, str::len) > MAX_SETTING {
            return Err(Refusal::new(413, "too_large", "A setting can have at most 64 KiB."));
        }
        if (section, key) == AUTO_PURGE && change.value.is_some() {
            return Err(Refusal::not_implemented(
                "A node must not purge by itself: another copy would bring the documents back. Use _purge.",
            ));
        }
        let scope = scope_of(section, key);
        let node = if scope == Scope::Sidecar { None } else { node };
        let present = async || {
            let old =
                self.read(node, &self.catalogue.nodes.login).await?.exact(section, key).map(String::from);
            match (&old, change.value) {
                (None, None) => Err(Refusal::not_found("unknown_config_value")),
                _ => Ok(old),
            }
        };
        let old = present().await?;
        if scope == Scope::Machine {
            tracing::warn!(?section, ?key, "a setting that belongs to one machine was not changed");
            return Ok(Changed { old, is_durable: true, is_ignored: true });
        }
        self.check_keeps_logins(change, old.as_deref()).await?;

        // The nodes are changed within the turn, so that no other proxy puts an older value back.
        let mut turn = self.catalogue.begin().await?;
        let old = present().await?;
        let (tried, value) = match scope {
            Scope::Sidecar => (None, change.value.map(String::from)),
            _ => self.try_on_a_node(node, change).await.map(|(root, value)| (Some(root), value))?,
        };
        turn.put_fact(Wanted::fact_name(node, section, key), value.into());
        let committed = turn.commit().await;
        if let (Err(_), Some(root)) = (&committed, tried) {
            let _ = send_setting(&root, section, key, old.as_deref()).await;
        }
        let is_durable = committed?;
        let refused = self.apply_everywhere(&turn).await;
        turn.end().await;
        let is_refused = refused.contains(&(section.into(), key.into()));
        Ok(Changed { old, is_durable: is_durable && !is_refused, is_ignored: false })
    }

    fn is_own_password(&self, Change { section, key, value }: Change<'_>) -> bool {
        section == "admins"
            && self.login.as_ref().is_some_and(|(user, password)| user == key && value == Some(password))
    }

    /// Refuses a change after which a sidecar could not log in, and so could not take it back either.
    async fn check_keeps_logins(&self, change: Change<'_>, old: Option<&str>) -> Result<(), Refusal> {
        let refuse = |reason: &'static str| Err(Refusal::new(409, "conflict", reason));
        if ends_basic_logins(change.section, change.key, change.value) {
            return refuse("The sidecar logs in by default_authentication_handler. Keep it in the list.");
        }
        let is_same = change.value == old || self.is_own_password(change);
        if change.section != "admins" || is_same {
            return Ok(());
        }
        let peers = self.catalogue.maps.peers().await?;
        if self.login.as_ref().is_some_and(|(user, _)| user == change.key)
            || peers.iter().any(|peer| peer.user.as_deref() == Some(change.key))
        {
            return refuse(
                "A sidecar logs in as this admin. Add another admin, and restart the sidecars with that one first.",
            );
        }
        Ok(())
    }

    /// Sends a change to one node, and returns that node and the value as it stored it. Only a node can say
    /// whether a setting is allowed, and hash an admin's password. The node with the oldest version is tried
    /// first, since all others can read its hashes.
    async fn try_on_a_node(
        &self,
        node: Option<&NodeId>,
        change: Change<'_>,
    ) -> Result<(Endpoint, Option<String>), Refusal> {
        let mut roots = self.roots(&self.catalogue.nodes.login);
        roots.retain(|(name, _)| node.is_none_or(|node| node == name));
        roots.sort_by_key(|(_, root)| Reverse(root.server.health.as_ref().and_then(Health::version)));
        while let Some((_, root)) = roots.pop() {
            let trial = async {
                // The sidecar's own password is not sent again: the node has its hash already, and would
                // refuse the admin until it had hashed the password anew.
                if !self.is_own_password(change) {
                    send_setting(&root, change.section, change.key, change.value).await?;
                }
                stored(&root, change).await
            };
            match timeout(HASH_WITHIN, trial).await.unwrap_or(Err(Fault::Timeout)) {
                Err(fault) if fault.is_transient() => {}
                stored => return Ok((root, stored?)),
            }
        }
        Err(self.no_node())
    }

    /// Gives the recorded settings to every node that is up. A node that misses them is admitted again before
    /// it serves, and gets them then.
    /// Returns the settings that some node refuses.
    async fn apply_everywhere(&self, _turn: &Turn) -> Vec<(String, String)> {
        let apply = async |(node, root): &(NodeId, Endpoint)| {
            self.catalogue.wanted_config(Some(node)).apply(root).await.unwrap_or_else(|_| {
                root.server.health.iter().for_each(|health| health.contacts.end(false));
                Vec::new()
            })
        };
        join_all(self.roots(&self.catalogue.nodes.login).iter().map(apply)).await.concat()
    }

    /// The keys of `[couch_peruser]`, if that feature is switched on.
    pub(crate) fn per_user(&self) -> Option<BTreeMap<String, String>> {
        let wanted = self.catalogue.wanted_config(None);
        let mut config =
            Config([(PER_USER.0.into(), self.catalogue.nodes.settings().per_user.clone())].into());
        wanted.lay_over(&mut config);
        (wanted.get(PER_USER.0, PER_USER.1)? == Some("true")).then(|| config.0.remove(PER_USER.0))?
    }

    /// Whether a node's own file has switched `couch_peruser` on, and the catalogue has yet to record that.
    fn must_take_over(&self) -> bool {
        let is_on =
            |health: &Health| health.settings().is_some_and(|settings| settings.per_user_prefix.is_some());
        self.catalogue.nodes.topology().servers.values().flat_map(|server| &server.health).any(is_on)
            && self.catalogue.wanted_config(None).get(PER_USER.0, PER_USER.1).is_none()
    }

    /// Reads every node's settings, and corrects them where they are not as recorded.
    async fn compare(&self) -> Result<(), Refusal> {
        let login = &self.catalogue.nodes.login;
        let differs = async |(node, root): &(NodeId, Endpoint)| {
            let wanted = self.catalogue.wanted_config(Some(node));
            if wanted.is_empty() {
                return false;
            }
            root.read_config().await.is_ok_and(|config| !wanted.lacking_in(&config).is_empty())
        };
        let any_differs = join_all(self.roots(login).iter().map(differs)).await.contains(&true);
        if !any_differs && !self.must_take_over() {
            return Ok(());
        }
        let mut turn = self.catalogue.begin().await?;
        if self.must_take_over() {
            turn.put_fact(Wanted::fact_name(None, PER_USER.0, PER_USER.1), "true".into());
            turn.commit().await?;
        }
        self.apply_everywhere(&turn).await;
        turn.end().await;
        Ok(())
    }
}

/// The value that a node has stored for a change just sent to it. For an admin's password this waits for the
/// hash.
async fn stored(
    root: &Endpoint,
    Change { section, key, value }: Change<'_>,
) -> Result<Option<String>, Fault> {
    if section != "admins" || value.is_none_or(is_hashed) {
        return Ok(value.map(String::from));
    }
    loop {
        let config: Config = root.get(Config::PATH).parse().await?;
        if let Some(hash) = config.exact(section, key).filter(|stored| is_hashed(stored)) {
            return Ok(Some(hash.into()));
        }
        sleep(LOOK_EVERY / 4).await;
    }
}

/// What became of the settings in which a new node differed from the cluster.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Aligned {
    /// The names of those that it was given.
    pub brought: Vec<String>,
    /// The names of those in which it still differs.
    pub differing: Vec<String>,
}

/// Gives a server that is to join the settings on which the nodes agree, also those that only their files have.
pub(crate) async fn align(catalogue: &Catalogue, name: &NodeId, new: &Endpoint) -> Result<Aligned, Fault> {
    let (topology, mut aligned) = (catalogue.nodes.topology(), Aligned::default());
    if !new.server.health.as_ref().is_some_and(Health::has_config) {
        return Ok(aligned);
    }
    let mut roots = topology.roots(&catalogue.nodes.login);
    roots.retain(|(node, _)| node != name && topology.is_up(node));
    let configs = Vec::from_iter(
        join_all(roots.iter().map(|(_, root)| root.read_config())).await.into_iter().flatten(),
    );
    let Some(usual) = configs.first() else { return Ok(aligned) };
    let version = |root: &Endpoint| root.server.health.as_ref().and_then(Health::version);
    // An older release may not be able to read the hash of a password, and would then refuse the sidecar.
    let is_older = roots.iter().any(|(_, root)| version(root) > version(new));
    for setting in usual.differences(&new.read_config().await?) {
        let (section, key) = (setting.section, setting.key.as_str());
        let value = usual.get(section, key);
        let may_be_given = value.is_some()
            && configs.iter().all(|config| config.get(section, key) == value)
            && !setting.is_only_in_files()
            && !(is_older && section == "admins");
        match may_be_given && send_setting(new, section, key, value).await.is_ok() {
            true => aligned.brought.push(setting.to_string()),
            false => aligned.differing.push(setting.to_string()),
        }
    }
    if !aligned.differing.is_empty() {
        tracing::warn!(node = %name, settings = ?aligned.differing, "a new node differs from the others");
    }
    Ok(aligned)
}

/// Brings the nodes in line once, and keeps them so.
pub(crate) async fn start(config: &Arc<NodeConfig>, workers: &Workers) {
    let _ = timeout(FIRST_ROUND, config.compare()).await;
    let config = config.clone();
    workers.start("settings", |worker| async move {
        let (mut compared, mut at) = (config.catalogue.wanted_config(None), Instant::now());
        loop {
            sleep(LOOK_EVERY).await;
            let wanted = config.catalogue.wanted_config(None);
            if wanted != compared || at.elapsed() >= COMPARE_EVERY {
                worker.stepped(config.compare().await);
                (compared, at) = (wanted, Instant::now());
            }
        }
    });
}
