//! One query's rows as the client gets them: skipped, limited, with their documents, under a head.

use sectional_cluster::client::{Kind, RowReader};
use sectional_cluster::copy::Copy;
use sectional_cluster::{Fault, design_revs, json};
use sectional_core::route::Source;
use sectional_core::{NodeId, Refusal};

use super::by_id::ById;
use super::documents::{self, Documents};
use super::params::{Params, parse_error};
use super::reduce::{Groups, Reducer};
use super::sorted::Sorted;
use super::{Index, partition};
use crate::collate::Collation;
use crate::fanout::shard_cache::Question;
use crate::http::reply::{CHUNK, Out};
use crate::merge::Merge;

/// When more rows than this would be read only to be dropped, documents are fetched afterwards.
const WASTE: u64 = 200;

enum Rows {
    Map(Box<Sorted>),
    Reduced(Box<Groups>),
    ById(Box<ById>),
    /// One partition's rows. The partition's shard has already applied `skip` and `limit`.
    Partition(Box<RowReader>),
}

impl Rows {
    fn merge(&self) -> Option<&Merge> {
        match self {
            Rows::Map(sorted) => Some(&sorted.merge),
            Rows::Reduced(groups) => Some(&groups.rows.merge),
            Rows::ById(_) | Rows::Partition(_) => None,
        }
    }
}

pub struct Listing {
    rows: Rows,
    documents: Option<Documents>,
    skip: u64,
    left: u64,
    first: bool,
    /// `total_rows` and `offset`. Either can be `null`, and a reduced view has neither.
    counts: Option<(Option<u64>, Option<u64>)>,
    /// The reply's `update_seq` as JSON, if the client asked for it.
    update_seq: Option<String>,
    kind: Kind,
}

/// What merging needs to know of a view.
struct Definition {
    collation: Collation,
    reducer: Option<Reducer>,
}

fn definition(index: &Index, name: &str, params: &Params) -> Result<Definition, Refusal> {
    let doc = index.design.as_ref().map(|design| design.doc.clone()).unwrap_or_default();
    let view = json::field(&doc, "views").and_then(|views| json::field(views, name)).unwrap_or_default();
    // CouchDB reads `collation` from the view's own options only, and not from the design document's.
    let raw =
        json::field(view, "options").and_then(|options| json::text_field(options, "collation")).as_deref()
            == Some("raw");
    let language = json::text_field(&doc, "language").unwrap_or("javascript".into());
    let reducer = match json::text_field(view, "reduce") {
        Some(source) if !params.is_not("reduce") => Some(Reducer::new(&source, &language)),
        _ => None,
    };
    Ok(Definition {
        collation: index.caller.sidecar.collations.collation(&index.topology, raw),
        reducer: reducer.transpose()?,
    })
}

/// Counts the guests, the design documents that shards hold away from their home: all of them, and those
/// before the start key. The shards' `total_rows` and `offset` include guests, and ours must not.
async fn guests(index: &Index, params: &Params) -> Result<(u64, u64), Refusal> {
    let layout = index.topology.layout(&index.db);
    if layout.shards.len() == 1 || index.source == Source::LocalDocs {
        return Ok((0, 0));
    }
    let list = |copy: Copy| async move {
        let ids = async {
            Ok(json::join("[", design_revs(&copy).await?.keys().map(|id| json::quote(id)), "]").into())
        };
        index.caller.cached(Question::of_shard(&copy, "design ids", &[]), ids).await
    };
    let lists = index.caller.ask_all(&index.topology, &index.db, list).await?;
    let ids: Vec<_> = lists
        .iter()
        .flat_map(|(copy, ids)| {
            json::items(ids).filter_map(json::text).filter(|id| layout.home(id).range != copy.range)
        })
        .collect();
    let by_docid =
        params.text("startkey_docid").or_else(|| params.text("start_key_doc_id")).map(|id| json::quote(&id));
    let start = params.json(&["key", "startkey", "start_key"]).or(by_docid.as_ref().map(String::as_bytes));
    let precedes = |id: &str, start: &[u8]| {
        let order = Collation::CodePoints.compare(json::quote(id).as_bytes(), start);
        if params.is("descending") { order.is_gt() } else { order.is_lt() }
    };
    Ok((
        ids.len() as u64,
        ids.iter().filter(|id| start.is_some_and(|start| precedes(id, start))).count() as u64,
    ))
}

impl Listing {
    pub async fn open(
        index: &Index,
        params: &Params,
        update_seq: Option<String>,
    ) -> Result<Listing, Refusal> {
        let shards = index.topology.layout(&index.db).shards.len() as u64;
        let wasted = params.skip + params.limit.map_or(0, |limit| limit * (shards - 1).min(2));
        let partition = partition::shard_of(index, params);
        let late = params.is("include_docs")
            && partition.is_none()
            && (wasted > WASTE || params.limit.is_some() && params.is("attachments"))
            && index.source != Source::LocalDocs;
        let asked = if late {
            params.edit(&[("include_docs", None), ("conflicts", None), ("attachments", None)])
        } else {
            params.clone()
        };
        let (rows, counts, skip) = match (partition, &index.source, &params.keys) {
            (Some(shard), ..) => {
                let reader = Box::pin(partition::open(index, shard, params)).await?;
                let count = |name| json::number_field(reader.frame(), name);
                let counts =
                    json::field(reader.frame(), "total_rows").map(|_| (count("total_rows"), count("offset")));
                (Rows::Partition(Box::new(reader)), counts, 0)
            }
            (_, Source::View { name, .. }, _) => Box::pin(open_view(index, name, params, &asked)).await?,
            (_, _, Some(keys)) => {
                let ((rows, counts), (extra, _)) =
                    tokio::try_join!(Box::pin(ById::open(index, params, keys)), guests(index, params))?;
                (
                    Rows::ById(Box::new(rows)),
                    Some((counts.0.map(|total| total.saturating_sub(extra)), counts.1)),
                    0,
                )
            }
            (_, _, None) => {
                let (sorted, (all, before)) =
                    tokio::try_join!(Box::pin(Sorted::by_id(index, &asked)), guests(index, params))?;
                let less =
                    |name, extra: u64| sorted.merge.shards.sum(name).map(|sum| sum.saturating_sub(extra));
                let counts = (less("total_rows", all), less("offset", before));
                (Rows::Map(Box::new(sorted)), Some(counts), params.skip)
            }
        };
        let cap = rows.merge().and_then(|merge| merge.shards.cap());
        if let Some(cap) = cap.filter(|cap| params.limit > Some(*cap)) {
            return Err(parse_error(format!("Limit is too large, must not exceed {cap}")));
        }
        let kind = index.caller.cluster().kind();
        let with_skip = |(total, offset): (Option<u64>, Option<u64>)| match kind.has_true_offset() {
            true => (total, offset.map(|offset| (offset + skip).min(total.unwrap_or(u64::MAX)))),
            false => (total, offset.map(|_| skip)),
        };
        let may_link = matches!(index.source, Source::View { .. }) && params.is("include_docs");
        let documents = (matches!(rows, Rows::Map(_) | Rows::Partition(_)) && (late || may_link))
            .then(|| Documents::new(index, params, late));
        // CouchDB's `update_seq` is null for lookups by id, and for `_local` documents, which no feed has.
        let has_position = match index.source {
            Source::View { .. } => true,
            Source::LocalDocs => false,
            Source::AllDocs | Source::DesignDocs => params.keys.is_none(),
        };
        let update_seq = match update_seq {
            Some(token) if params.is("update_seq") => {
                Some(if has_position { json::quote(&token) } else { "null".into() })
            }
            _ => None,
        };
        Ok(Listing {
            rows,
            documents,
            skip,
            left: params.limit.or(cap).unwrap_or(u64::MAX),
            first: true,
            counts: counts.map(with_skip),
            update_seq,
            kind,
        })
    }

    /// Whether the rows come from these nodes, one for each shard.
    pub fn is_read_from(&self, nodes: &[NodeId]) -> bool {
        self.rows
            .merge()
            .is_none_or(|merge| merge.shards.cursors.iter().map(|cursor| &cursor.copy.node).eq(nodes))
    }

    /// The text before the first row. Call it after the first rows are read, so that `total_rows` leaves
    /// out those of them that were on the wrong shard.
    pub fn head(&self) -> Vec<u8> {
        let mut head = "{".to_string();
        if let Some((total, offset)) = self.counts {
            let strays = if let Rows::Map(sorted) = &self.rows { sorted.merge.strays } else { 0 };
            head += &format!(
                "\"total_rows\":{},",
                serde_json::json!(total.map(|total| total.saturating_sub(strays)))
            );
            if offset.is_some() || self.kind.has_true_offset() {
                head += &format!("\"offset\":{},", serde_json::json!(offset));
            }
        }
        head.extend(self.update_seq.iter().map(|token| format!("\"update_seq\":{token},")));
        (head + "\"rows\":[").into()
    }

    /// Appends rows until `out` has about `size` bytes, and says whether there may be more.
    pub async fn fill(&mut self, out: &mut Vec<u8>, size: usize) -> Result<bool, Refusal> {
        let mut waiting: Vec<Vec<u8>> = Vec::new();
        let mut waiting_bytes = 0;
        while self.left > 0 && out.len() < size {
            let row = match &mut self.rows {
                Rows::Map(sorted) => sorted.next().await?.map(|cursor| cursor.reader.row()),
                Rows::Reduced(groups) => groups.next().await?,
                Rows::ById(by_id) => by_id.next().await?,
                Rows::Partition(reader) => reader.advance().await?.then(|| reader.row()),
            };
            match row {
                None => self.left = 0,
                Some(_) if self.skip > 0 => self.skip -= 1,
                Some(row) => {
                    self.left -= 1;
                    if self.documents.is_none() {
                        append(out, &mut self.first, row);
                        continue;
                    }
                    waiting_bytes += row.len();
                    waiting.push(row.to_vec());
                }
            }
            if let Some(documents) = self.documents.as_mut().filter(|documents| {
                self.left == 0 || waiting.len() >= documents.batch() || waiting_bytes > documents::BATCH_BYTES
            }) {
                waiting_bytes = 0;
                Box::pin(documents.add_to(std::mem::take(&mut waiting)))
                    .await?
                    .iter()
                    .for_each(|row| append(out, &mut self.first, row));
            }
        }
        Ok(self.left > 0)
    }

    /// Streams the remaining rows and the closing brackets.
    pub async fn write_rest(mut self, out: &mut Out) -> Result<(), Refusal> {
        out.flush_if_full().await;
        while self.fill(&mut out.buffer, CHUNK).await? {
            out.flush().await;
            out.buffer.reserve(CHUNK + 1024);
        }
        out.push("\r\n]}");
        Ok(())
    }
}

/// One row to a line, as CouchDB writes them: some clients read by line.
#[inline]
fn append(out: &mut Vec<u8>, first: &mut bool, row: &[u8]) {
    out.extend_from_slice(if std::mem::take(first) { b"\r\n" } else { b",\r\n" });
    out.extend_from_slice(row);
}

type Opened = (Rows, Option<(Option<u64>, Option<u64>)>, u64);

async fn open_view(index: &Index, name: &str, params: &Params, asked: &Params) -> Result<Opened, Refusal> {
    let Definition { collation, reducer } = definition(index, name, params)?;
    let Some(reducer) = reducer else {
        let sorted = Sorted::by_key(index, asked, collation, false).await?;
        let counts = (sorted.merge.shards.sum("total_rows"), offset(index, params, &sorted).await?);
        return Ok((Rows::Map(Box::new(sorted)), Some(counts), params.skip));
    };
    if params.is("include_docs") {
        return Err(parse_error("`include_docs` is invalid for reduce"));
    }
    let level = params.group_level();
    if params.keys.as_ref().is_some_and(|keys| keys.len() > 1)
        && (level == 0 || (level != usize::MAX && index.caller.cluster().kind().is_modern()))
    {
        return Err(parse_error("Multi-key fetches for reduce views must use `group=true`"));
    }
    let sorted = match reducer.rows_needed(params) {
        None => Sorted::by_key(index, params, collation, true).await?,
        Some(finer) => Sorted::by_key(index, &finer, collation, true).await?,
    };
    Ok((Rows::Reduced(Box::new(Groups::new(sorted, reducer, collation, level))), None, params.skip))
}

/// The reply's `offset`. With several `keys` each shard counts up to its own first row, so the shards are
/// asked again about the key that comes first of all.
async fn offset(index: &Index, params: &Params, sorted: &Sorted) -> Result<Option<u64>, Refusal> {
    let several = sorted.merge.shards.cursors.len() > 1 && index.caller.cluster().kind().has_true_offset();
    let has_several_keys = params.keys.as_ref().is_some_and(|keys| keys.len() > 1);
    let first_key = if several && has_several_keys { sorted.first_key() } else { None };
    let Some(key) = first_key else {
        return Ok(sorted.merge.shards.sum("offset"));
    };
    let mut probe = params
        .edit(&[("include_docs", None), ("conflicts", None), ("attachments", None)])
        .for_shards(None)
        .edit(&[("limit", Some("0"))]);
    probe.body = json::with_fields(&probe.body, &[("startkey", Some(key))]).into();
    let path = index.path();
    let ask = async |copy: Copy| {
        if let Some(design) = &index.design {
            design.require_on(&index.caller, &copy).await?;
        }
        Ok::<_, Fault>(json::number_field(&super::call(&copy, &path, &probe).bytes().await?, "offset"))
    };
    let offsets = index.caller.ask_all(&index.topology, &index.db, &ask).await?;
    index.confirm_design().await?;
    Ok(offsets.into_iter().map(|(_, offset)| offset).sum())
}
