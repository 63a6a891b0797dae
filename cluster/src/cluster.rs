//! A proxy's handle on the cluster. It starts the parts, and gives each the handles that it needs.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use hyper::HeaderMap;
use hyper::header::{AUTHORIZATION, HeaderName, HeaderValue};

use sectional_core::{DbName, DocId, Map, Node, NodeId, Range, Refusal};
use serde_json::Value;
use tokio::sync::watch;

use crate::Fault;
use crate::copies::repair::{self, Checker, Repair};
use crate::copies::states::{self as copy_states, Behind, CopyStates};
use crate::copies::vouching;
use crate::databases::lifecycle::{self, Lifecycle};
use crate::databases::user_databases;
use crate::jobs::plan::{Order, Plan};
use crate::jobs::{self, Job, Jobs, Limits, Listing};
use crate::nodes::Nodes;
use crate::nodes::couch::{Health, Http, Kind, Login, NodeSettings, TlsOptions, basic_login};
use crate::nodes::generations::Generations;
use crate::nodes::probe;
use crate::nodes::topology::Topology;
use crate::operator::doctor::{self, Finding};
use crate::operator::indexes::{self, Building};
use crate::operator::pause;
use crate::operator::status::{self, Status, Summary};
use crate::operator::verify::{self, Report};
use crate::operator::vitals::LastVitals;
use crate::process::host::{Host, Machine};
use crate::process::metrics::{Levels, Metrics, NodeLevels};
use crate::process::workers::Workers;
use crate::protocol::membership::Powerless;
use crate::record::catalogue::{self, Catalogue, Claim};
use crate::record::gate::Gate;
use crate::record::map_store::{self, Etcd, EtcdOptions, MapFile, Maps};
use crate::record::node_config::{self, Aligned, NodeConfig};
use crate::replicator::Identity;

/// How long the start waits for the nodes to be looked over.
const FIRST_CONTACT: Duration = Duration::from_secs(2);

/// What a `Cluster` is started with.
#[derive(Debug, Clone, Default)]
pub struct Options {
    /// The map file, which nginx reads too. The state file is kept beside it. It must be set.
    pub map_path: PathBuf,
    /// A server admin on the nodes, for background work. The default, none, does only for nodes without admins.
    pub login: Option<Login>,
    /// TLS for nodes and the ends of replications. By default the system's certificates are trusted.
    pub tls: TlsOptions,
    /// The etcd through which several proxies share the map. By default there is none, and only the file has
    /// it.
    pub etcd: Option<EtcdOptions>,
    /// How many databases the sidecar keeps in memory. The default is [`Options::MAX_DATABASES`].
    pub max_databases: Option<usize>,
}

impl Options {
    /// How many databases a sidecar keeps in memory, unless it is told otherwise.
    pub const MAX_DATABASES: usize = 10_000;
}

/// A proxy's handle on the cluster: its map, nodes, catalogue and background work.
pub struct Cluster {
    /// What the cluster was started with.
    pub options: Options,
    /// Names this process to etcd, and in `VIA`.
    pub id: String,
    /// The metrics that `render_metrics` prints.
    pub metrics: Metrics,
    /// The headers of background work, with the sidecar's own login. They never serve a client's request.
    pub login: Arc<HeaderMap>,
    /// Creates, deletes and changes databases.
    pub lifecycle: Arc<Lifecycle>,
    /// The settings that all nodes share.
    pub config: Arc<NodeConfig>,
    /// The generations, which tell whether a cached reply still holds.
    pub generations: Arc<Generations>,
    /// The background work. The program must end if any of it fails.
    pub workers: Workers,
    pub(crate) repair: Arc<Repair>,
    pub(crate) gate: Gate,
    jobs: Arc<Jobs>,
    voucher: copy_states::Voucher,
    claim: Arc<Claim>,
    vitals: LastVitals,
}

impl Cluster {
    /// The header that lists the sidecars a request has passed, so that a sidecar can detect a loop.
    pub const VIA: HeaderName = HeaderName::from_static("x-sectional-via");

    /// Loads the map, finds out which nodes are up, and starts the background work.
    pub async fn start(options: Options) -> Result<Arc<Cluster>, String> {
        let to_nodes = Http::new(&options.tls, None)?;
        let to_etcd = options.etcd.as_ref().map(|etcd| Http::new(&etcd.tls, None)).transpose()?;
        let host: Arc<dyn Host> = Arc::new(Machine);
        let table = sectional_core::generations::path_beside(&options.map_path);
        let generations = Generations::new(&host, Some(&table), to_etcd.is_some());
        Cluster::assemble(host, to_nodes, to_etcd, generations, options).await
    }

    /// As `start`, with the caller's host and transports. Its generations are only in memory.
    pub fn start_on(
        host: Arc<dyn Host>,
        to_nodes: Http,
        to_etcd: Option<Http>,
        options: Options,
    ) -> BoxFuture<'static, Result<Arc<Cluster>, String>> {
        let generations = Generations::new(&host, None, options.etcd.is_some() && to_etcd.is_some());
        Cluster::assemble(host, to_nodes, to_etcd, generations, options)
    }

    fn assemble(
        host: Arc<dyn Host>,
        to_nodes: Http,
        to_etcd: Option<Http>,
        generations: Generations,
        options: Options,
    ) -> BoxFuture<'static, Result<Arc<Cluster>, String>> {
        // The future is boxed, or every calling crate would compile all the parts that it starts once more.
        Box::pin(Cluster::start_parts(host, to_nodes, to_etcd, Arc::new(generations), options))
    }

    async fn start_parts(
        host: Arc<dyn Host>,
        to_nodes: Http,
        to_etcd: Option<Http>,
        generations: Arc<Generations>,
        options: Options,
    ) -> Result<Arc<Cluster>, String> {
        let id = crate::process::random::random_uuid()[..16].to_string();
        let etcd =
            options.etcd.as_ref().zip(to_etcd).map(|(etcd, http)| Etcd::over(http, etcd, &id)).transpose()?;
        let file = MapFile { host: host.clone(), path: options.map_path.clone() };
        let map = map_store::first_map(&file, etcd.as_ref()).await.map_err(|error| error.to_string())?;
        let mut login = HeaderMap::new();
        login.extend(
            options.login.as_ref().map(|(user, password)| (AUTHORIZATION, basic_login(user, password))),
        );
        login.extend(HeaderValue::try_from(&id).ok().map(|id| (Cluster::VIA, id)));
        let (login, gate, metrics) = (Arc::new(login), Gate::default(), Metrics::default());

        let nodes = Nodes::new(map, to_nodes, login.clone(), generations.clone());
        let maps = Maps::new(&id, nodes.clone(), file, etcd);
        let user = options.login.as_ref().map(|(user, _)| user.clone());
        maps.announce(|own| own.user = user);
        let catalogue = Catalogue::new(&nodes, &maps);
        let config = NodeConfig::new(&catalogue, options.login.clone());
        let saved = Behind::load(&*host, &options.map_path, nodes.topology().servers.keys().cloned());
        let states = CopyStates::new(&catalogue, saved);
        let repair = Repair::new(&Checker::new(&states), &metrics);
        let lifecycle = Lifecycle::new(&repair.checker, &gate, &host);
        let jobs = Jobs::new(&repair, &lifecycle, &host);

        let workers = Workers::default();

        probe::first_round(&nodes).await.map_err(|(node, misfit)| format!("node {node}: {misfit}"))?;
        let claim = Claim::new(&catalogue, maps.place());
        claim.make().await?;
        vouching::start(&generations, &catalogue, &workers);
        probe::start(&nodes, &workers);
        map_store::start(&maps, &gate, &workers).await;
        catalogue::start(&catalogue, &workers).await;
        claim.keep(&workers);
        node_config::start(&config, &workers).await;
        let voucher = copy_states::start(&states, host, &options.map_path, &workers);
        repair::start(&repair, options.max_databases.unwrap_or(Options::MAX_DATABASES), &workers);
        lifecycle::start(&lifecycle, &workers);
        jobs::start(&jobs, &workers);
        user_databases::start(&config, &lifecycle, &states, &workers);
        if catalogue.is_known() {
            let _ = tokio::time::timeout(FIRST_CONTACT, repair.until_nodes_are_open()).await;
        }
        states.until_published().await;
        Ok(Arc::new(Cluster {
            options,
            id,
            metrics,
            login,
            lifecycle,
            config,
            generations,
            workers,
            repair,
            gate,
            jobs,
            voucher,
            claim,
            vitals: LastVitals::default(),
        }))
    }

    fn nodes(&self) -> &Nodes {
        &self.repair.catalogue.nodes
    }

    fn maps(&self) -> &Maps {
        &self.repair.catalogue.maps
    }

    /// The map that this proxy routes by now, with a client for each node.
    pub fn topology(&self) -> Arc<Topology> {
        self.nodes().topology()
    }

    /// A receiver that is told whenever this proxy adopts a new map.
    pub fn watch_topology(&self) -> watch::Receiver<Arc<Topology>> {
        self.nodes().watch()
    }

    /// The kind of the nodes. All are of one kind.
    pub fn kind(&self) -> Kind {
        self.nodes().kind()
    }

    /// The nodes' reply to `GET /`, if they give it to anyone who asks.
    pub fn public_welcome(&self) -> Option<&Value> {
        let (welcome, was_public) = self.nodes().welcome.get()?;
        (*was_public && !self.node_settings().requires_login).then_some(welcome)
    }

    /// What the nodes are set to, as of a few seconds ago at most.
    pub fn node_settings(&self) -> Arc<NodeSettings> {
        self.nodes().settings()
    }

    /// Runs a change of the nodes' settings, and returns when the next request obeys it, through any proxy.
    pub async fn changing_settings<T, E>(&self, change: impl Future<Output = Result<T, E>>) -> Result<T, E> {
        let told = self.node_settings().for_nginx();
        let outcome = change.await?;
        self.config.read_again().await;
        if self.proxies().await.len() > 1 {
            tokio::time::sleep(probe::SETTINGS_READ_WITHIN).await;
        }
        if self.node_settings().for_nginx() != told {
            self.repair.states.until_published().await;
            tokio::time::sleep(sectional_core::host_state::STATE_TTL).await;
        }
        Ok(outcome)
    }

    /// The `Server` header of the nodes' replies.
    pub fn product(&self) -> Option<HeaderValue> {
        self.topology().servers.values().find_map(|server| server.health.as_ref()?.product.lock().clone())
    }

    /// What is wrong with etcd, the nodes' set-up and the databases' names. `headers` must be a server admin's.
    pub async fn doctor(&self, headers: &Arc<HeaderMap>) -> Vec<Finding> {
        let (of_store, of_nodes) =
            tokio::join!(doctor::of_store(self.maps()), doctor::examine(self.nodes(), headers));
        let of_names =
            doctor::of_names(&self.recorded_databases(), &self.topology().map, &self.node_settings());
        let of_use =
            doctor::of_open_databases(&self.topology(), &self.repair.catalogue.used_within(doctor::IN_USE));
        of_store.into_iter().chain(of_nodes).chain(of_names).chain(of_use).collect()
    }

    /// Whether this proxy is the one that runs jobs and `_replicator`.
    pub fn is_owner(&self) -> bool {
        self.maps().is_owner()
    }

    /// Has nginx keep new requests waiting for the next sidecar, and returns when it does.
    pub async fn hand_over(&self) {
        if let Err(error) = self.voucher.give_up() {
            tracing::warn!(%error, "nginx cannot be told that the sidecar stops");
        }
        tokio::time::sleep(sectional_core::host_state::STATE_TTL).await;
    }

    /// Tells the nodes that this sidecar has stopped, so that one on another host need not wait.
    pub async fn release(&self) {
        self.claim.release().await;
    }

    /// Fails while the nodes keep the sidecar from its catalogue, so that no database is served.
    pub fn require_access(&self) -> Result<(), Refusal> {
        Ok(self.repair.catalogue.require_access()?)
    }

    /// Fails while etcd is out of reach.
    pub fn require_lease(&self) -> Result<(), Refusal> {
        if self.maps().has_lease() { Ok(()) } else { Err(Powerless::NoLease.into()) }
    }

    /// Publishes the owner's value for a topic, which the other proxies read with `shared_by_owner`.
    pub fn share(&self, topic: &str, value: Value) {
        self.repair.catalogue.share(topic, value);
    }

    /// What the owner has shared on a topic, or `None` if this proxy is the owner. A value that was too large is
    /// `null`.
    pub async fn shared_by_owner(&self, topic: &str) -> Result<Option<Value>, Refusal> {
        self.repair.catalogue.shared_by_owner(topic).await
    }

    /// The ids of the live proxies, the owner first.
    pub async fn proxies(&self) -> Vec<String> {
        self.maps().live_ids().await
    }

    /// Edits the map, and returns when no proxy routes by an older one.
    pub async fn change_map<T>(
        &self,
        edit: impl FnMut(&mut Map) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        self.repair.catalogue.change_map(edit).await
    }

    /// The loaded databases that have a record and exist. Those of users and of replications are always loaded.
    pub fn recorded_databases(&self) -> Vec<DbName> {
        self.repair.catalogue.existing()
    }

    /// Whether a database has a record and exists.
    pub async fn is_recorded(&self, db: &DbName) -> Result<bool, Refusal> {
        let _loaded = self.open_briefly(db).await?;
        Ok(self.repair.catalogue.view(db).is_some_and(|view| view.record.exists()))
    }

    /// The database and range that a name on a node stands for.
    pub fn parse_copy_name(&self, name: &str) -> Option<(DbName, Range)> {
        self.repair.catalogue.parse_copy_name(&self.topology().map, name).map(|(db, range, _)| (db, range))
    }

    /// The ids and revisions of the purges that a database's record still has, oldest first.
    pub fn purged(&self, db: &DbName) -> Vec<(String, Vec<String>)> {
        let catalogue = &self.repair.catalogue;
        let purges = catalogue.view(db).map_or_else(Vec::new, |view| catalogue.purges(db, &view, 0));
        let docs = purges.into_iter().flat_map(|(_, purge)| purge.docs);
        docs.map(|(id, purged)| (id, purged.revs)).filter(|(_, revs)| !revs.is_empty()).collect()
    }

    /// The jobs in the map, with their progress. Recently finished jobs are included.
    pub async fn jobs(&self) -> Vec<Listing> {
        self.jobs.list().await
    }

    /// Plans an order, and unless it is a dry run or there is nothing to do, starts it as a job.
    pub async fn submit(
        &self,
        order: &Order,
        limits: Limits,
        dry_run: bool,
    ) -> Result<(Plan, Option<String>), Refusal> {
        self.jobs.submit(order, limits, dry_run).await
    }

    /// Cancels a job. A step that has switched is finished first, and any other step is undone.
    pub async fn cancel(&self, id: &str) -> Result<(), Refusal> {
        self.jobs.cancel(id).await
    }

    /// Adds a node that answers and fits, and gives it the cluster's settings. It holds no shard until something is moved there.
    pub async fn add_node(&self, name: &NodeId, node: Node) -> Result<Aligned, Refusal> {
        self.jobs.add_node(name, node).await
    }

    /// Compares every leaf revision of every copy of a database. It trusts no checkpoint.
    pub async fn verify(&self, db: &DbName, repair: bool) -> Result<Report, Fault> {
        verify::verify(&self.repair, db, repair).await
    }

    /// Deletes what is set aside of a database, after bringing it in if `restores`. Returns how many documents there
    /// were.
    pub async fn settle_aside(&self, db: &DbName, restores: bool) -> Result<u64, Fault> {
        let outcome = self.repair.checker.settle_aside(db, restores).await;
        self.repair.touch(db, crate::Urgency::Now);
        outcome
    }

    /// Has every copy build the indexes of one revision of a design document, and says how far they are.
    pub async fn build_indexes(&self, db: &DbName, id: &DocId, rev: &str) -> Result<Building, Refusal> {
        indexes::build(&self.repair, db, id, rev).await
    }

    /// The server whose place the cluster has taken, if it has.
    pub fn identity(&self) -> Option<Identity> {
        self.repair.catalogue.identity()
    }

    /// Has the cluster take that place.
    pub async fn set_identity(&self, identity: &Identity) -> Result<(), Refusal> {
        self.repair.catalogue.set_identity(identity).await
    }

    /// Records that a backup of all databases has just ended.
    pub async fn note_backup(&self) -> Result<(), Refusal> {
        self.repair.catalogue.set_last_backup(crate::unix_millis()).await
    }

    /// Stops missing a proxy that is lost. `name` is its host, or `HOST:MAP`.
    pub async fn forget_proxy(&self, name: &str) -> Result<(), Refusal> {
        self.maps().forget_proxy(name).await
    }

    /// The status of the nodes, and of at most `limit` databases from `start` on.
    pub async fn status(&self, start: &str, limit: usize) -> Status {
        status::gather(&self.repair, &self.lifecycle, start, limit).await
    }

    /// The nodes, the totals and what is wrong. With `compares`, the nodes are asked about every copy.
    /// What they said within `max_age` is not asked again.
    pub async fn summary(&self, compares: bool, max_age: Duration) -> Summary {
        let mut summary = status::summarize(
            &self.repair,
            &self.lifecycle,
            (self.workers.list(), &self.vitals),
            compares,
            max_age,
        )
        .await;
        [summary.reads_from_memory, summary.reads_from_nodes] = self.metrics.shared_totals();
        summary
    }

    /// Takes a node out of use, unless a shard would lose its write quorum. It returns when the node
    /// can be stopped. With `dry_run` it only checks.
    pub async fn pause(&self, node: &NodeId, dry_run: bool) -> Result<(), Refusal> {
        pause::pause(&self.repair, node, dry_run).await
    }

    /// Ends a node's pause. It does not wait for the node to catch up.
    pub async fn resume(&self, node: &NodeId) -> Result<(), Refusal> {
        pause::resume(&self.repair, node).await
    }

    /// All metrics in Prometheus's text format.
    pub async fn render_metrics(&self) -> String {
        let vitals = self.vitals.get(&self.repair.catalogue).await;
        let (topology, marks) = (self.topology(), self.repair.states.all_marks());
        let sizes = self.repair.memory.sizes_by_node();
        let node = |node: &NodeId| {
            let size = sizes.get(node).copied().unwrap_or_default();
            let own = vitals.nodes.get(node).cloned().unwrap_or_default();
            NodeLevels {
                name: node.to_string(),
                is_up: topology.health(node).is_some_and(|health| !health.has_failed()),
                is_paused: topology.health(node).is_some_and(Health::is_paused),
                lagging: marks.values().filter(|nodes| nodes.contains(node)).count(),
                bytes: size.bytes,
                garbage: size.garbage,
                disk: own.disk.map(|disk| (disk.free, disk.size)),
                tasks: own.tasks.map(|tasks| (tasks.index_lag, tasks.compactions)),
            }
        };
        let all = Job::all(&topology.map);
        let count =
            |state: jobs::State| (state.to_string(), all.iter().filter(|job| job.state == state).count());
        self.metrics.render(Levels {
            nodes: topology.servers.keys().map(node).collect(),
            jobs: jobs::State::ALL.map(count).into(),
            sync_backlog: self.repair.backlog(),
            loaded_databases: self.repair.catalogue.loaded(),
            map_version: topology.map.version,
            etcd: vitals.etcd.iter().map(|member| (member.url.clone(), member.problem.is_none())).collect(),
            last_backup: self.repair.catalogue.last_backup().unwrap_or(0) / 1000,
            has_authority: self.repair.catalogue.authority().is_ok(),
        })
    }
}
