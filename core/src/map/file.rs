//! The map's two file formats: Lounge's `shards.conf`, and our own.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::marker::PhantomData;
use std::str::FromStr;

use serde::de::{self, DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use super::check::check_shard_count;
use super::{Groups, Span, Table};
use super::{Layout, Map, MapError, Node, NodeUrl, Quorum, Shard, Template, text};
use crate::{DbName, NodeId, Range, hash};

/// Format 2 adds `basis`. It also says that the nodes have a catalogue, which a sidecar that reads
/// only format 1 would not keep.
const FORMAT: u64 = 2;
/// Format 4 adds `on_every_node`, and is written only while that has a name. Format 3 is etcd's, for a deflated map.
const USERS_FORMAT: u64 = 4;
/// Format 5 adds `groups` and `moved_groups`, and is written only while the map has groups.
const GROUPS_FORMAT: u64 = 5;

/// The keys that tell the formats apart.
#[derive(Deserialize)]
struct Outline {
    #[serde(default, deserialize_with = "even_if_null")]
    format: Option<Value>,
    shard_map: Option<IgnoredAny>,
}

fn even_if_null<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Value>, D::Error> {
    Value::deserialize(deserializer).map(Some)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Lounge {
    shard_map: Vec<Vec<Value>>,
    nodes: Vec<Value>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Full {
    format: u64,
    version: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    basis: Option<u64>,
    #[serde(default)]
    uuid: Option<String>,
    #[serde(deserialize_with = "without_duplicates")]
    nodes: BTreeMap<NodeId, Node>,
    #[serde(default)]
    r: Option<Quorum>,
    #[serde(default)]
    w: Option<Quorum>,
    #[serde(default)]
    shard_name: Template,
    shards: Vec<Shard>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    upcoming: Option<Layout>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    groups: Option<Table>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    moved_groups: Vec<Span>,
    #[serde(default, deserialize_with = "without_duplicates")]
    databases: BTreeMap<DbName, Layout>,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    on_every_node: BTreeSet<DbName>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    jobs: Vec<Value>,
}

impl Map {
    /// Reads a map in either format.
    pub fn parse(bytes: &[u8]) -> Result<Map, MapError> {
        Map::parse_with(bytes, Quorum::Majority)
    }

    /// As `parse`, with the `w` of a Lounge file, which has no way to name one.
    pub fn parse_with(bytes: &[u8], lounge_w: Quorum) -> Result<Map, MapError> {
        let json = text::to_json(bytes)?;
        if !json.trim_ascii_start().starts_with(b"{") {
            return Err(MapError::new("line 1", "expected a JSON object"));
        }
        match read(&json)? {
            Outline { format: None | Some(Value::Null), shard_map: Some(_) } => {
                from_lounge(read(&json)?, lounge_w)
            }
            Outline { format: Some(format), .. }
                if matches!(format.as_u64(), Some(1 | FORMAT | USERS_FORMAT | GROUPS_FORMAT)) =>
            {
                from_full(read(&json)?)
            }
            Outline { format: Some(format), .. } => {
                let cause = format!(
                    "this Sectional reads formats 1, {FORMAT}, {USERS_FORMAT} and {GROUPS_FORMAT}, not {format}"
                );
                Err(MapError::new("format", cause))
            }
            Outline { .. } => {
                let keys: BTreeMap<String, IgnoredAny> = read(&json)?;
                let keys: Vec<_> = keys.keys().collect();
                let cause = format!("expected a \"shard_map\" or a \"format\" key, found {keys:?}");
                Err(MapError::new("top level", cause))
            }
        }
    }

    /// Whether the uuid comes from the default layout, and so changes when that is edited by hand.
    pub fn has_derived_uuid(&self) -> bool {
        self.uuid == derived_uuid(&self.default.shards)
    }

    /// The map in our own format, with a line for each node, shard, group, database and job.
    pub fn to_json(&self) -> String {
        let full = Full {
            format: match self.basis {
                _ if self.groups.is_some() => GROUPS_FORMAT,
                _ if !self.on_every_node.is_empty() => USERS_FORMAT,
                Some(_) => FORMAT,
                None => 1,
            },
            version: self.version,
            basis: self.basis,
            uuid: Some(self.uuid.clone()),
            nodes: self.nodes.clone(),
            r: Some(self.r),
            w: Some(self.w),
            shard_name: self.shard_name.clone(),
            shards: self.default.shards.clone(),
            upcoming: self.upcoming.clone(),
            groups: self.groups.as_ref().map(|groups| groups.table.clone()),
            moved_groups: self.groups.iter().flat_map(|groups| groups.moved.clone()).collect(),
            databases: self.databases.clone(),
            on_every_node: self.on_every_node.clone(),
            jobs: self.jobs.clone(),
        };
        let mut text = String::new();
        write_lines(&mut text, &serde_json::to_value(full).unwrap_or_default(), 0);
        text + "\n"
    }
}

fn write_lines(out: &mut String, value: &Value, depth: usize) {
    let (brackets, items): (_, Vec<(Option<&str>, &Value)>) = match value {
        Value::Object(fields) if depth < 2 && !fields.is_empty() => {
            (['{', '}'], fields.iter().map(|(key, value)| (Some(key.as_str()), value)).collect())
        }
        Value::Array(items) if depth < 2 && !items.is_empty() => {
            (['[', ']'], items.iter().map(|item| (None, item)).collect())
        }
        _ => return out.push_str(&value.to_string()),
    };
    out.push(brackets[0]);
    for (index, (key, item)) in items.into_iter().enumerate() {
        out.push_str(if index == 0 { "\n" } else { ",\n" });
        out.push_str(&"  ".repeat(depth + 1));
        if let Some(key) = key {
            out.push_str(&format!("{}: ", Value::from(key)));
        }
        write_lines(out, item, depth + 1);
    }
    out.push_str(&format!("\n{}{}", "  ".repeat(depth), brackets[1]));
}

fn read<T: DeserializeOwned>(json: &[u8]) -> Result<T, MapError> {
    serde_json::from_slice(json).map_err(|error| {
        let message = error.to_string();
        let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
        let cause = match error.is_eof() {
            true => "the file ends too early; is it cut off, or is a bracket missing?".into(),
            false => cause.replace("unknown field", "unknown key").replace("missing field", "missing key"),
        };
        MapError::new(format!("line {}, column {}", error.line(), error.column()), cause)
    })
}

/// A number, in quotes or not.
fn number_text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), |text| text.trim().to_string())
}

/// The uuid of a map file that has none, derived from its shards. The nodes' addresses are left out, so that
/// the uuid survives a change of address and is the same on proxies that use different addresses.
fn derived_uuid(shards: &[Shard]) -> String {
    let layout = serde_json::to_string(shards).unwrap_or_default();
    (0..4).map(|salt| format!("{:08x}", hash(&format!("{salt}{layout}")))).collect()
}

fn from_lounge(file: Lounge, w: Quorum) -> Result<Map, MapError> {
    let mut nodes = Vec::new();
    for (index, entry) in file.nodes.iter().enumerate() {
        let fail = |cause| MapError::new(format!("nodes[{index}]"), cause);
        let url = match entry.as_array().map(Vec::as_slice) {
            Some([Value::String(host), port]) => NodeUrl::from_parts(host, &number_text(port)),
            _ => Err("expected [\"host\", port]".to_string()),
        };
        let name: NodeId = format!("node{index}").parse().map_err(fail)?;
        nodes.push((name, Node { url: url.map_err(fail)?, zone: None }));
    }
    check_shard_count("shard_map", file.shard_map.len())?;
    let ranges = Range::ALL.divide(file.shard_map.len()).unwrap_or_default();
    let mut shards = Vec::new();
    for (index, (range, entry)) in ranges.into_iter().zip(&file.shard_map).enumerate() {
        let copy = |(at, value): (usize, &Value)| {
            let node = number_text(value).parse().ok().and_then(|node: usize| nodes.get(node));
            node.map(|(name, _)| name.clone()).ok_or_else(|| {
                let count = nodes.len();
                let cause = match number_text(value).parse::<i64>() {
                    Ok(_) => format!("node index {value} is out of range: there are {count} nodes, from 0"),
                    Err(_) => format!("node index {value} is not a whole number"),
                };
                MapError::new(format!("shard_map[{index}][{at}]"), cause)
            })
        };
        shards.push(Shard::new(range, entry.iter().enumerate().map(copy).collect::<Result<_, _>>()?));
    }
    let map = Map::new(derived_uuid(&shards), nodes.into_iter().collect(), Layout::new(shards));
    let map = map.map_err(|error| MapError { place: error.place.replace("shards", "shard_map"), ..error })?;
    Ok(Map { version: 0, w, ..map })
}

fn from_full(mut file: Full) -> Result<Map, MapError> {
    let layouts = file.databases.values_mut().map(|layout| &mut layout.shards);
    layouts.chain([&mut file.shards]).for_each(|shards| shards.sort_by_key(|shard| shard.range));
    if file.groups.is_none() && !file.moved_groups.is_empty() {
        return Err(MapError::new("moved_groups", "the key \"groups\" is missing"));
    }
    let uuid = file.uuid.unwrap_or_else(|| derived_uuid(&file.shards));
    let map = Map::new(uuid, file.nodes, Layout::new(file.shards))?;
    let map = Map {
        version: file.version,
        basis: file.basis.or((file.format >= FORMAT).then_some(0)),
        r: file.r.unwrap_or(map.r),
        w: file.w.unwrap_or(map.w),
        shard_name: file.shard_name,
        upcoming: file.upcoming,
        groups: file.groups.map(|table| Groups { table, moved: file.moved_groups }),
        databases: file.databases,
        on_every_node: file.on_every_node,
        jobs: file.jobs,
        ..map
    };
    map.checked()
}

/// Reads an object, refusing a repeated key where serde would keep the last.
fn without_duplicates<'de, D, K, V>(deserializer: D) -> Result<BTreeMap<K, V>, D::Error>
where
    D: Deserializer<'de>,
    K: Deserialize<'de> + Ord + fmt::Display,
    V: Deserialize<'de>,
{
    struct Entries<K, V>(PhantomData<(K, V)>);

    impl<'de, K: Deserialize<'de> + Ord + fmt::Display, V: Deserialize<'de>> de::Visitor<'de> for Entries<K, V> {
        type Value = BTreeMap<K, V>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an object")
        }

        fn visit_map<A: de::MapAccess<'de>>(self, mut access: A) -> Result<Self::Value, A::Error> {
            let mut entries = BTreeMap::new();
            while let Some(key) = access.next_key::<K>()? {
                if entries.contains_key(&key) {
                    return Err(de::Error::custom(format!("\"{key}\" is listed twice")));
                }
                entries.insert(key, access.next_value()?);
            }
            Ok(entries)
        }
    }

    deserializer.deserialize_map(Entries(PhantomData))
}

impl FromStr for Quorum {
    type Err = String;

    fn from_str(text: &str) -> Result<Quorum, String> {
        match (text, text.parse()) {
            ("majority", _) => Ok(Quorum::Majority),
            (_, Ok(count @ 1..)) => Ok(Quorum::Count(count)),
            _ => Err(format!("a quorum is a positive number or \"majority\", not {text:?}")),
        }
    }
}

impl fmt::Display for Quorum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Quorum::Count(count) => write!(f, "{count}"),
            Quorum::Majority => f.write_str("majority"),
        }
    }
}

impl Serialize for Quorum {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Quorum::Count(count) => count.serialize(serializer),
            Quorum::Majority => "majority".serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Quorum {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Quorum, D::Error> {
        number_text(&Value::deserialize(deserializer)?).parse().map_err(de::Error::custom)
    }
}
