//! Single documents and attachments.

pub mod accepted;
mod ancestry;
mod batched_writes;
mod copy;
pub mod history;
pub mod in_doubt;
pub mod local;
pub mod propagate;
pub mod read;
mod shared_reads;
pub mod write;

use std::sync::Arc;

use hyper::Method;
use sectional_cluster::replicator::transfer::{Rejected, Revision};
use sectional_core::{DbName, DocId, Refusal};

use crate::fanout::batched_reads;
use crate::fanout::batcher::Batcher;
use crate::http::memory::Share;
use crate::http::reply::Answer;
use crate::http::request::Request;

/// The batchers and the cache of histories that all requests for documents share.
#[derive(Default)]
pub struct DocBatchers {
    puts: batched_writes::BatchedWrites,
    reads: batched_reads::BatchedReads,
    ancestry: ancestry::Ancestry,
    /// Reads of revisions with their history: each id and revision, and the memory of its request.
    fetches: Batcher<(String, String, Arc<Share>), Vec<Revision>>,
    /// Deliveries to the other copies.
    stores: Batcher<Revision, Vec<Rejected>>,
}

pub async fn answer(request: Request, db: DbName, id: DocId, attachment: Option<String>) -> Answer {
    check_not_ours(&request, &db, &id)?;
    match request.method {
        Method::GET | Method::HEAD => {
            match shared_reads::get(&request, &db, &id, attachment.is_none()).await? {
                Some(response) => Ok(response),
                None => read::get(&request, db, id, attachment).await,
            }
        }
        Method::PUT | Method::DELETE | Method::POST => write::write(request, db, id, attachment).await,
        _ => copy::copy(request, db, id).await,
    }
}

pub fn check_not_ours(request: &Request, db: &DbName, id: &str) -> Result<(), Refusal> {
    if id.starts_with("_local/") && sectional_cluster::copy::is_own(&request.cluster().topology().map, db, id)
    {
        return Err(Refusal::new(
            403,
            "forbidden",
            "This id is reserved for the state of the database's copies.",
        ));
    }
    Ok(())
}
