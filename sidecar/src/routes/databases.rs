//! Creating and deleting databases.

pub mod info;
pub mod list;
pub mod upkeep;

use hyper::StatusCode;
use sectional_cluster::lifecycle::{Done, Wish};
use sectional_core::{DbName, Range, Refusal, uri};

use crate::http::reply::{self, Answer, Response, WithHeader};
use crate::http::request::{Caller, Query, Request};
use crate::routes::docs::propagate::Copies;

fn wish_of(db: &DbName, query: &Query) -> Result<Wish, Refusal> {
    let number = |name: &str| {
        let parsed = query.get(name).map(|value| value.parse::<usize>());
        parsed.transpose().map_err(|_| Refusal::bad_request(format!("`{name}` must be a positive number.")))
    };
    let mut wish = Wish::default();
    wish.within = query.get("within").map(str::parse::<Range>).transpose().map_err(Refusal::bad_request)?;
    wish.partitioned = match query.get("partitioned") {
        None | Some("false") => false,
        Some("true") if db.is_system() => {
            return Err(Refusal::bad_request("Cannot partition a system database"));
        }
        Some("true") => true,
        Some(_) => return Err(Refusal::bad_request("Invalid `partitioned` parameter")),
    };
    (wish.q, wish.n) = (number("q")?, number("n")?);
    Ok(wish)
}

/// Sets the status of the reply to a change. It becomes 202 unless a majority of the nodes has the record,
/// and enough copies have the change.
fn stamp(caller: &Caller, done: Done, w: Option<usize>, response: Response) -> Response {
    let wanted = w.unwrap_or(caller.cluster().topology().map.w.of(done.n));
    let mut response = Copies { got: done.fewest, wanted }.stamp(caller, response);
    if !done.is_durable {
        *response.status_mut() = StatusCode::ACCEPTED;
    }
    response
}

pub async fn create(request: Request, db: DbName) -> Answer {
    request.caller.require_admin().await?;
    let done = create_as(&request.caller, &db, &request.query).await?;
    Ok(stamp(&request.caller, done, None, reply::ok(201).with("location", format!("/{}", uri::encode(&db)))))
}

pub async fn create_as(caller: &Caller, db: &DbName, query: &Query) -> Result<Done, Refusal> {
    let cluster = caller.cluster();
    cluster.topology().map.check_name_length(db)?;
    if query.is("partitioned") && !cluster.kind().is_modern() {
        return Err(Refusal::not_implemented("Partitioned databases need CouchDB nodes."));
    }
    cluster.require_lease()?;
    cluster.lifecycle.create(db, &wish_of(db, query)?).await
}

pub async fn delete(request: Request, db: DbName) -> Answer {
    if request.query.get("rev").is_some() {
        return Err(Refusal::bad_request(
            "You tried to DELETE a database with a ?=rev parameter. Did you mean to DELETE a document instead?",
        ));
    }
    let caller = &request.caller;
    caller.require_admin().await?;
    let done = caller.cluster().lifecycle.delete(&db).await?;
    Ok(stamp(caller, done, None, reply::ok(200)))
}
