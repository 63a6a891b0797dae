//! The rows of one partition, which one shard has whole. Only their links can lead to another.

use sectional_cluster::copy::Copy;
use sectional_core::route::Source;
use sectional_core::uri;

use super::documents::{BATCH_BYTES, Documents};
use super::params::Params;
use super::{Index, call};
use crate::fanout;
use crate::reply::{self, Answer};

pub async fn rows(index: Index, key: &str, params: Params) -> Answer {
    let Index { caller, topology, db, source } = &index;
    let (path, shard) =
        (format!("/_partition/{}{}", uri::encode(key), index.path()), topology.map.layout(db).home(key));
    if !(params.is("include_docs") && matches!(source, Source::View { .. })) {
        let ask = |copy: Copy| fanout::send(call(&copy, &path, &params));
        return Ok(reply::relay(caller.ask_shard(topology, db, shard, ask).await?.1));
    }
    let (_, mut reader) =
        caller.ask_shard(topology, db, shard, |copy| call(&copy, &path, &params).rows()).await?;
    let mut documents = Documents::new(&index, &params, false);
    let body = reply::streamed(|mut out| async move {
        out.push(reader.frame().strip_suffix(b"]}").unwrap_or_default());
        let mut separator = "\r\n";
        loop {
            let (mut rows, mut bytes) = (Vec::new(), 0);
            while rows.len() < documents.batch() && bytes < BATCH_BYTES && reader.advance().await? {
                bytes += reader.row().len();
                rows.push(reader.row().to_vec());
            }
            if rows.is_empty() {
                out.push("\r\n]}\n");
                return Ok(out);
            }
            for row in documents.add_to(rows).await? {
                out.push(std::mem::replace(&mut separator, ",\r\n"));
                out.push(row);
            }
            out.flush_if_full().await;
        }
    });
    Ok(reply::with_body(200, body))
}
