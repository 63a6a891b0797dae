//! `sectional serve`: the sidecar as a service.

use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sectional_cluster::client::{Login, TlsOptions};
use sectional_cluster::store::EtcdOptions;
use sectional_cluster::{Cluster, Options};
use sectional_sidecar::{Capacity, Settings};

use crate::Result;
use crate::args::{Etcd, Serve};
use crate::supervisor::Succession;

/// The login in the variables `{prefix}_USER` and `{prefix}_PASSWORD`. No flag takes the password,
/// since every user of a machine can see a process's arguments.
pub fn login_from_env(prefix: &str) -> Option<Login> {
    let user = std::env::var(format!("{prefix}_USER")).ok().filter(|user| !user.is_empty())?;
    Some((user, std::env::var(format!("{prefix}_PASSWORD")).unwrap_or_default()))
}

fn login_from_file(path: &std::path::Path) -> Result<Login> {
    let text = std::fs::read_to_string(path).map_err(|error| format!("{}: {error}", path.display()))?;
    let line =
        text.trim_start_matches('\u{feff}').lines().find(|line| !line.trim().is_empty()).unwrap_or_default();
    let (user, password) = line
        .split_once(':')
        .ok_or_else(|| format!("{}: expected USER:PASSWORD on one line", path.display()))?;
    Ok((user.into(), password.into()))
}

/// The login of a server admin on the nodes: from `file` if one is given, or else from the environment.
pub(crate) fn nodes_login(file: Option<&std::path::Path>) -> Result<Option<Login>> {
    Ok(file.map(login_from_file).transpose()?.or_else(|| login_from_env("SECTIONAL_COUCH")))
}

pub fn etcd_options(args: &Etcd) -> Option<EtcdOptions> {
    let tls =
        TlsOptions { ca: args.etcd_ca.clone(), identity: args.etcd_cert.clone().zip(args.etcd_key.clone()) };
    let options = EtcdOptions {
        urls: args.etcd.clone(),
        login: login_from_env("SECTIONAL_ETCD"),
        tls,
        prefix: args.etcd_prefix.clone(),
    };
    Some(options).filter(|options| !options.urls.is_empty())
}

/// Raises the soft limit on open files to the hard limit, at most 2^20. Each merge holds a connection
/// to every shard, so the usual 1,024 are too few.
pub fn allow_many_files() {
    let most = getrlimit(Resource::Nofile).maximum;
    let _ =
        setrlimit(Resource::Nofile, Rlimit { current: most.map(|most| most.min(1 << 20)), maximum: most });
}

pub async fn run(args: Serve) -> Result {
    let log =
        tracing_subscriber::fmt().with_max_level(args.log).with_target(false).with_writer(std::io::stderr);
    if args.log_json {
        log.json().flatten_event(true).init()
    } else {
        log.init()
    }
    allow_many_files();
    let stop = crate::stop_signal()?;
    let login = nodes_login(args.login_file.as_deref())?;
    if let Some(dir) = args.icu.as_ref().filter(|dir| !dir.is_dir()) {
        return Err(format!("--icu: {} is not a directory", dir.display()).into());
    }
    let (mut succession, listener) = Succession::begin(&args.listen, &args.map).await?;
    let mut metrics = None;
    if let Some(address) = &args.metrics_listen {
        let bound = tokio::net::TcpListener::bind(address).await;
        metrics = Some(bound.map_err(|error| format!("cannot listen on {address}: {error}"))?);
    }
    let cluster = Cluster::start(Options {
        map_path: std::path::absolute(args.map)?,
        login,
        tls: args.tls.options(),
        etcd: etcd_options(&args.etcd),
        max_databases: Some(args.max_databases),
    })
    .await?;
    if let Some(listener) = metrics {
        tokio::spawn(sectional_sidecar::serve_metrics(cluster.clone(), listener));
    }
    let settings = Settings {
        quorum_timeout: Duration::from_millis(args.quorum_timeout),
        max_requests: args.max_requests as usize,
        max_feeds: args.max_feeds as usize,
        icu: args.icu,
    };
    let mut capacity = Capacity::default();
    capacity.replications = args.max_replications;
    capacity.request_memory = (args.max_request_memory as usize).saturating_mul(1 << 20);
    tracing::info!(
        listen = args.listen,
        map_version = cluster.topology().map.version,
        id = cluster.id,
        "the sidecar is ready"
    );
    succession.announce_ready();
    let stop = async {
        stop.await;
        succession.pass_on();
        cluster.hand_over().await;
    };
    tokio::select! {
        () = sectional_sidecar::serve(cluster.clone(), listener, settings, capacity, stop) => {}
        name = cluster.workers.failed() => {
            return Err(format!("the worker \"{name}\" has failed, so the sidecar ends").into());
        }
    }
    cluster.release().await;
    tracing::info!("the sidecar has stopped");
    Ok(())
}
