//! Single documents and attachments.

mod ancestry;
mod batched_reads;
mod copy;
pub mod history;
pub mod local;
pub mod read;
pub mod spread;
mod together;
pub mod write;

use hyper::Method;
use sectional_core::{DbName, DocId, Refusal};

use crate::reply::Answer;
use crate::request::Request;

pub async fn answer(request: Request, db: DbName, id: DocId, attachment: Option<String>) -> Answer {
    check_not_ours(&request, &db, &id)?;
    match request.method {
        Method::GET | Method::HEAD => read::get(&request, db, id, attachment).await,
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
