//! Every metric, declared with its description.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

type Fixed<const N: usize> = [(&'static str, &'static str); N];
type Named = [(&'static str, String); 1];

pub struct Metrics {
    registry: Registry,
    pub requests: Family<Fixed<2>, Counter>,
    pub latency: Family<Fixed<1>, Histogram, fn() -> Histogram>,
    pub missed_quorums: Family<Fixed<1>, Counter>,
    pub failovers: Counter,
    pub hedged_reads: Counter,
    pub shard_cache_hits: Counter,
    /// What members have asked for, by its `kind` and whether it came `from` `memory` or a `node`.
    pub shared_reads: Family<Fixed<2>, Counter>,
    pub read_repairs: Counter,
    pub synced_revisions: Counter,
    pub refused_revisions: Counter,
    pub disordered_rows: Counter,
    pub open_feeds: Gauge,
    replications: Family<Named, Gauge>,
    node_bytes: Family<Named, Gauge>,
    node_garbage: Family<Named, Gauge>,
    disk_free: Family<Named, Gauge>,
    disk_size: Family<Named, Gauge>,
    index_lag: Family<Named, Gauge>,
    compactions: Family<Named, Gauge>,
    etcd_up: Family<Named, Gauge>,
    last_backup: Gauge,
    node_up: Family<Named, Gauge>,
    node_paused: Family<Named, Gauge>,
    lagging: Family<Named, Gauge>,
    authority: Gauge,
    sync_backlog: Gauge,
    loaded_databases: Gauge,
    jobs: Family<Named, Gauge>,
    map_version: Gauge,
}

impl Default for Metrics {
    fn default() -> Metrics {
        let mut registry = Registry::with_prefix("sectional");
        macro_rules! declare {
            ($name:literal, $help:literal) => {
                declare!($name, $help, Default::default())
            };
            ($name:literal, $help:literal, $metric:expr) => {
                registered(&mut registry, $name, $help, $metric)
            };
        }
        let histogram: fn() -> Histogram = || Histogram::new(exponential_buckets(0.001, 2.0, 15));
        Metrics {
            requests: declare!("requests", "Requests to the sidecar, by route and class of status"),
            latency: declare!(
                "request_duration_seconds",
                "Time until the reply begins",
                Family::new_with_constructor(histogram)
            ),
            missed_quorums: declare!(
                "missed_quorums",
                "Reads and writes that fewer copies answered than were wanted"
            ),
            failovers: declare!("failovers", "Times that a request went on to another copy"),
            hedged_reads: declare!("hedged_reads", "Slow reads that the sidecar sent to a second copy too"),
            shard_cache_hits: declare!("shard_cache_hits", "Times that a shard's last answer was used again"),
            shared_reads: declare!(
                "shared_reads",
                "Reads that members may share, by kind and by where the answer came from"
            ),
            read_repairs: declare!("read_repairs", "Documents on which a quorum read found copies to differ"),
            synced_revisions: declare!(
                "synced_revisions",
                "Revisions that background sync brought to a copy"
            ),
            refused_revisions: declare!(
                "refused_revisions",
                "Times that a copy refused a revision that another has"
            ),
            disordered_rows: declare!(
                "disordered_rows",
                "Rows that a node sent out of the sidecar's collation order"
            ),
            open_feeds: declare!("open_feeds", "Changes feeds that are waiting or streaming"),
            replications: declare!("replications", "Replications of this proxy, by state"),
            node_bytes: declare!("node_data_bytes", "The size on disk of a node's copies, as last seen"),
            node_garbage: declare!("node_garbage_bytes", "How much of that size compactions would free"),
            disk_free: declare!("node_disk_free_bytes", "Free space on the disk with a node's data"),
            disk_size: declare!("node_disk_size_bytes", "The size of that disk"),
            index_lag: declare!(
                "node_index_lag_changes",
                "Changes that a node's running index builds have left"
            ),
            compactions: declare!("node_compactions", "Databases and indexes that a node is compacting"),
            etcd_up: declare!("etcd_member_up", "Whether a member of etcd answers, and has a majority"),
            last_backup: declare!(
                "last_backup_timestamp_seconds",
                "When the last backup of all databases ended, or 0 if there has been none"
            ),
            node_up: declare!("node_up", "Whether a node answers"),
            node_paused: declare!("node_paused", "Whether an operator has taken a node out of use"),
            authority: declare!(
                "authority",
                "Whether the sidecar has its lease, the newest map and the catalogue, and so can create and delete"
            ),
            lagging: declare!(
                "lagging_databases",
                "Databases of which a node's copies are known to lack writes"
            ),
            sync_backlog: declare!("sync_backlog_databases", "Databases that are waiting to be compared"),
            loaded_databases: declare!(
                "loaded_databases",
                "Names of databases that the sidecar has in memory"
            ),
            jobs: declare!("jobs", "Move, split, merge and rebalance jobs, by state"),
            map_version: declare!("map_version", "The version of the map in use"),
            registry,
        }
    }
}

fn registered<M: prometheus_client::registry::Metric + Clone>(
    registry: &mut Registry,
    name: &str,
    help: &str,
    metric: M,
) -> M {
    registry.register(name, help, metric.clone());
    metric
}

pub(crate) struct NodeLevels {
    pub name: String,
    pub is_up: bool,
    pub is_paused: bool,
    /// In how many databases the node lags.
    pub lagging: usize,
    pub bytes: u64,
    pub garbage: u64,
    /// The free bytes, and all.
    pub disk: Option<(u64, u64)>,
    /// The index lag, and the compactions.
    pub tasks: Option<(u64, u64)>,
}

/// What the gauges show at one moment.
pub(crate) struct Levels {
    pub nodes: Vec<NodeLevels>,
    /// Whether each member is up.
    pub etcd: Vec<(String, bool)>,
    pub last_backup: u64,
    pub has_authority: bool,
    /// How many jobs are in each state.
    pub jobs: Vec<(String, usize)>,
    pub sync_backlog: usize,
    pub loaded_databases: usize,
    pub map_version: u64,
}

impl Metrics {
    /// The kinds of `shared_reads`.
    pub const SHARED: [&str; 5] = ["changes", "document", "info", "checkpoint", "login"];

    /// Counts shared reads of one kind.
    pub fn count_shared(&self, kind: &'static str, is_from_memory: bool, count: usize) {
        let from = if is_from_memory { "memory" } else { "node" };
        self.shared_reads.get_or_create(&[("kind", kind), ("from", from)]).inc_by(count as u64);
    }

    /// Notes how many replications of this proxy are in a state.
    pub fn set_replications(&self, state: &str, count: usize) {
        self.replications.get_or_create(&[("state", state.into())]).set(count as i64);
    }

    /// How many shared reads of all kinds came from memory, and how many from nodes.
    pub(crate) fn shared_totals(&self) -> [u64; 2] {
        let count = |kind, from| self.shared_reads.get_or_create(&[("kind", kind), ("from", from)]).get();
        ["memory", "node"].map(|from| Metrics::SHARED.iter().map(|kind| count(kind, from)).sum())
    }

    /// All metrics in Prometheus's text format.
    pub(crate) fn render(&self, levels: Levels) -> String {
        let of_nodes = [
            &self.node_up,
            &self.node_paused,
            &self.lagging,
            &self.node_bytes,
            &self.node_garbage,
            &self.disk_free,
            &self.disk_size,
            &self.index_lag,
            &self.compactions,
        ];
        of_nodes.into_iter().chain([&self.jobs, &self.etcd_up]).for_each(Family::clear);
        for NodeLevels { name, is_up, is_paused, lagging, bytes, garbage, disk, tasks } in levels.nodes {
            let label = [("node", name)];
            let set = |family: &Family<Named, Gauge>, level: u64| {
                _ = family.get_or_create(&label).set(level as i64)
            };
            set(&self.node_up, is_up.into());
            set(&self.node_paused, is_paused.into());
            set(&self.lagging, lagging as u64);
            set(&self.node_bytes, bytes);
            set(&self.node_garbage, garbage);
            if let Some((free, size)) = disk {
                set(&self.disk_free, free);
                set(&self.disk_size, size);
            }
            if let Some((index_lag, compactions)) = tasks {
                set(&self.index_lag, index_lag);
                set(&self.compactions, compactions);
            }
        }
        for (member, is_up) in levels.etcd {
            self.etcd_up.get_or_create(&[("member", member)]).set(is_up.into());
        }
        self.last_backup.set(levels.last_backup as i64);
        for (state, count) in levels.jobs {
            self.jobs.get_or_create(&[("state", state)]).set(count as i64);
        }
        self.authority.set(levels.has_authority.into());
        self.sync_backlog.set(levels.sync_backlog as i64);
        self.loaded_databases.set(levels.loaded_databases as i64);
        self.map_version.set(levels.map_version as i64);
        let mut text = String::new();
        let _ = prometheus_client::encoding::text::encode(&mut text, &self.registry);
        text
    }
}
