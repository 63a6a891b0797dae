//! `sectional map` and `sectional locate`.

mod ensure;

use std::io::Write;
use std::path::{Path, PathBuf};

use hyper::HeaderMap;
use hyper::header::AUTHORIZATION;
use sectional_cluster::client::{Http, basic_login};
use sectional_cluster::placement::{self, Nodes};
use sectional_cluster::store::{Etcd, Recovered, read_map, recover, write_atomically};
use sectional_core::map::Location;
use sectional_core::{DbName, Layout, Map, Node, NodeId, uri};

use crate::args::{MapCommand, MapFile, Remote, USUAL_PATH};
use crate::remote::Edge;
use crate::{Result, say_json};

impl MapFile {
    fn named(&self) -> Option<&PathBuf> {
        self.file.as_ref().or(self.map.as_ref())
    }

    fn read(&self) -> Result<Map> {
        Ok(read_map(self.named().map_or(USUAL_PATH.as_ref(), PathBuf::as_path))?)
    }
}

/// Reads nodes that are given as `URL` or `NAME=URL`.
pub fn parse_nodes(given: &[String]) -> Result<Nodes> {
    let mut nodes = Nodes::new();
    for (index, text) in given.iter().enumerate() {
        let named = text.split_once('=').filter(|(name, _)| !name.contains('/'));
        let (name, url) =
            named.map_or((format!("node{}", index + 1), text.as_str()), |(name, url)| (name.into(), url));
        if nodes.insert(name.parse()?, Node { url: url.parse()?, zone: None }).is_some() {
            return Err(format!("there are two nodes named {name}").into());
        }
    }
    Ok(nodes)
}

pub fn new_map(nodes: Nodes, q: usize, n: Option<usize>) -> Result<Map> {
    let layout = placement::spread(&nodes, q, n.unwrap_or(nodes.len().min(3)), None, 0)
        .map_err(|refusal| refusal.reason)?;
    Ok(Map::new(sectional_cluster::random_uuid(), nodes, layout)?)
}

/// The headers with the sidecar's login on the nodes.
fn nodes_headers(login_file: Option<&Path>) -> Result<HeaderMap> {
    let login = crate::serve::nodes_login(login_file)?;
    Ok(login.map(|(user, password)| (AUTHORIZATION, basic_login(&user, &password))).into_iter().collect())
}

pub fn listed(nodes: &[NodeId]) -> String {
    nodes.iter().map(NodeId::as_str).collect::<Vec<_>>().join(", ")
}

pub async fn run(command: MapCommand) -> Result {
    match command {
        MapCommand::Init { file, nodes, zones, q, n, r, w } => {
            let mut nodes = parse_nodes(&nodes)?;
            for given in &zones {
                let found = given.split_once('=').and_then(|(name, zone)| Some((nodes.get_mut(name)?, zone)));
                let (node, zone) = found
                    .ok_or_else(|| format!("--zone {given}: expected NAME=ZONE, with the name of a node"))?;
                node.zone = Some(zone.into());
            }
            let mut map = new_map(nodes, q, n)?;
            (map.r, map.w) = (r, w);
            let Some(path) = file.named() else {
                return Ok(std::io::stdout().write_all(map.to_json().as_bytes())?);
            };
            write_new(path, &map).map_err(|error| format!("{}: {error}", path.display()))?;
            say!("Wrote {}: {}", path.display(), summary(&map));
        }
        MapCommand::Recover { file, nodes, uuid, login_file, tls } => {
            let (http, headers) = (Http::new(&tls.options(), None)?, nodes_headers(login_file.as_deref())?);
            let urls: Vec<_> = parse_nodes(&nodes)?.into_values().map(|node| node.url).collect();
            let Recovered { map, silent } = recover(&http, &urls, headers, uuid.as_deref()).await?;
            silent.iter().for_each(|(url, fault)| eprintln!("{url} was left out: {fault}"));
            match file.named() {
                Some(path) => write_recovered(path, &map).await?,
                None => std::io::stdout().write_all(map.to_json().as_bytes())?,
            }
        }
        MapCommand::Ensure { file, mut nodes, q, n, login_file, tls, etcd } => {
            nodes = nodes.iter().flat_map(|list| list.split_whitespace()).map(String::from).collect();
            let ensuring = ensure::Ensuring {
                nodes: parse_nodes(&nodes)?,
                q,
                n,
                http: Http::new(&tls.options(), None)?,
                login: nodes_headers(login_file.as_deref())?,
                etcd: crate::serve::etcd_options(&etcd).map(|options| Etcd::new(&options, "")).transpose()?,
            };
            ensuring.run(file.named().map_or(USUAL_PATH.as_ref(), PathBuf::as_path)).await?;
        }
        MapCommand::Check { file } => say!("The map is sound: {}", summary(&file.read()?)),
        MapCommand::Show { file, json: true } => say!("{}", file.read()?.to_json().trim_end()),
        MapCommand::Show { file, .. } => show(&file.read()?),
        MapCommand::Push { file, etcd } => {
            let options = crate::serve::etcd_options(&etcd).ok_or("give etcd's address with --etcd")?;
            let (map, etcd) = (file.read()?, Etcd::new(&options, "")?);
            let explain = |fault| format!("etcd: {fault}");
            let revision =
                match etcd.load().await.map_err(explain)? {
                    None => Some(0),
                    // etcd has this map already, though a sidecar may have raised its format.
                    Some((there, _)) if is_same_but_for_format(&there, &map) => None,
                    Some((there, revision))
                        if there.uuid == map.uuid
                            && there.version < map.version
                            && !map.is_older_than(&there) =>
                    {
                        Some(revision)
                    }
                    Some(_) => return Err(
                        "etcd already holds another map under this prefix, or a newer version of this one"
                            .into(),
                    ),
                };
            if let Some(revision) = revision
                && !etcd.swap(revision, &map).await.map_err(explain)?
            {
                return Err("the map in etcd changed meanwhile, and is left as it is".into());
            }
            say!("etcd holds the map: {}\nStart every sidecar with --etcd.", summary(&map));
        }
    }
    Ok(())
}

/// Writes a map that was read from the nodes. An existing file is kept as `MAP.replaced`.
async fn write_recovered(path: &Path, map: &Map) -> Result {
    if let Ok(there) = read_map(path)
        && there.uuid == map.uuid
        && map.is_older_than(&there)
    {
        return Err(format!(
            "{} has version {}, and the nodes only {}. It is left as it is",
            path.display(),
            there.version,
            map.version
        )
        .into());
    }
    if path.exists() {
        let kept = path.with_added_extension("replaced");
        std::fs::copy(path, &kept).map_err(|error| format!("{}: {error}", kept.display()))?;
        say!("Kept the old file as {}", kept.display());
    }
    write_atomically(path, map.to_json(), true).await?;
    say!("Wrote {}: {}", path.display(), summary(map));
    Ok(())
}

fn is_same_but_for_format(stored: &Map, map: &Map) -> bool {
    let mut stored = stored.clone();
    stored.basis = map.basis;
    stored == *map
}

/// Writes a whole file or none. Fails if the file exists, since replacing a map would hide every
/// stored document.
fn write_new(path: &Path, map: &Map) -> std::io::Result<()> {
    let mut file = std::fs::File::create_new(path)?;
    let written = file.write_all(map.to_json().as_bytes()).and_then(|()| file.sync_all());
    written.inspect_err(|_| drop(std::fs::remove_file(path)))
}

fn summary(map: &Map) -> String {
    let (q, n) = (map.default.shards.len(), map.default.n());
    format!("version {}, {} nodes, q={q}, n={n}, r={}, w={}", map.version, map.nodes.len(), map.r, map.w)
}

fn show(map: &Map) {
    say!("{}\n\nNodes", summary(map));
    for (name, node) in &map.nodes {
        say!(
            "  {name:<12} {}{}",
            node.url,
            node.zone.as_ref().map_or(String::new(), |zone| format!("  zone {zone:?}"))
        );
    }
    let show_layout = |title: &str, layout: &Layout| {
        say!("\n{title}{}", if layout.partitioned { " (partitioned)" } else { "" });
        layout.shards.iter().for_each(|shard| say!("  {}  {}", shard.range, listed(&shard.copies)));
    };
    show_layout("Default layout", &map.default);
    for (index, table) in map.groups.iter().flat_map(|groups| groups.tables()).enumerate() {
        let span = map.groups.as_ref().and_then(|groups| groups.moved.get(index));
        let names = span.map_or(String::new(), |span| format!(", for names up to {}", span.through));
        say!("\nGroups: {} with n={}{names}", table.groups().len(), table.n());
        for node in map.nodes.keys() {
            let groups = || table.groups().iter().filter(|group| group.contains(node));
            let firsts = groups().filter(|group| group[0] == *node).count();
            say!("  {node:<12} in {}, first in {firsts}", groups().count());
        }
    }
    map.databases.iter().for_each(|(db, layout)| show_layout(db, layout));
    map.on_every_node.iter().for_each(|db| show_layout(db, map.layout(db, None)));
}

pub async fn locate(db: &DbName, id: &str, map: Option<PathBuf>, remote: &Remote, json: bool) -> Result {
    let file =
        (map.is_some() || remote.url.is_none()).then(|| MapFile { file: None, map }.read()).transpose()?;
    let home: Location = match file {
        Some(map) if !map.needs_shape(db) => map.locate(db, None, id),
        file => {
            let asked =
                Edge::of(remote)?.get(&format!("locate?db={}&id={}", uri::encode(db), uri::encode(id))).await;
            let why = if file.is_some() { "the map has groups, so the cluster must be asked. " } else { "" };
            asked.map_err(|error| format!("{why}{error}"))?
        }
    };
    if json {
        return say_json(&home);
    }
    say!(
        "hash    {}\nrange   {}\nname    {}\ncopies  {}",
        home.hash,
        home.range,
        home.name,
        listed(&home.copies)
    );
    Ok(())
}
