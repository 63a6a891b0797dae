//! Our own routes under `/_sectional/`, all for server admins.

mod accept;
mod edge;
pub mod scrape;

use std::time::Duration;

use hyper::Method;
use sectional_cluster::client::full;
use sectional_cluster::jobs::Limits;
use sectional_cluster::jobs::plan::Order;
use sectional_cluster::replicator::Identity;
use sectional_core::map::Location;
use sectional_core::{DbName, DocId, Node, NodeId, Refusal};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::http::memory::Weight;
use crate::http::reply::{self, Answer, WithHeader};
use crate::http::request::Request;
use crate::routes::replications::listing;

/// The admin page's content security policy: it may use its own script and style, and talk only to us.
const POLICY: &str =
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; frame-ancestors 'none'";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Submission {
    order: Order,
    #[serde(default)]
    limits: Limits,
    #[serde(default)]
    dry_run: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Verification {
    db: DbName,
    #[serde(default)]
    repair: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Pausing {
    #[serde(default)]
    dry_run: bool,
}

/// What is to become of the documents that are set aside.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Settling {
    db: DbName,
    action: Action,
}

#[derive(Deserialize, PartialEq)]
#[serde(rename_all = "snake_case")]
enum Action {
    Restore,
    Drop,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Indexes {
    db: DbName,
    id: String,
    rev: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LostProxy {
    name: String,
}

/// Parses the body. Requiring the JSON type keeps another site's form from posting with an admin's cookie.
async fn body<T: DeserializeOwned>(request: &mut Request) -> Result<T, Refusal> {
    serde_json::from_slice(&request.object_to_parse(Weight::Edited).await?)
        .map_err(|error| Refusal::bad_request(error.to_string()))
}

fn asset(kind: &str, text: &'static str) -> Answer {
    let response = reply::with_body(200, full(text)).with("content-type", format!("{kind}; charset=utf-8"));
    Ok(response.with("content-security-policy", POLICY))
}

pub async fn answer(mut request: Request, parts: &[String]) -> Answer {
    match request.caller.require_admin().await {
        // The challenge makes a browser ask for a password.
        Err(refusal) if refusal.status == 401 => {
            return Ok(reply::refusal(&refusal).with("www-authenticate", "Basic realm=\"Sectional\""));
        }
        other => other?,
    }
    let cluster = request.cluster().clone();
    let method = if request.method == Method::HEAD { Method::GET } else { request.method.clone() };
    let response = match (method, &parts.iter().map(String::as_str).collect::<Vec<_>>()[..]) {
        (Method::GET, []) if !request.path.ends_with('/') => reply::ok(301).with("location", "/_sectional/"),
        (Method::GET, []) => asset("text/html", include_str!("admin/page.html"))?,
        (Method::GET, ["page.js"]) => asset("text/javascript", include_str!("admin/page.js"))?,
        (Method::GET, ["page.css"]) => asset("text/css", include_str!("admin/page.css"))?,
        (Method::GET, ["map"]) => reply::text(200, cluster.topology().map.to_json()),
        (Method::GET, ["metrics"]) => scrape::metrics(&cluster, &request.headers).await,
        (Method::GET, ["summary"]) => {
            let max_age = Duration::from_millis(request.query.number("max_age_ms")?.unwrap_or(0));
            let (mut summary, replications) = tokio::join!(
                cluster.summary(request.query.is("compare"), max_age),
                listing::owners_counts(&request.caller.sidecar)
            );
            summary.replications = replications;
            reply::json(200, &summary)
        }
        (Method::GET, ["status"]) => {
            let limit = request.query.number("limit")?.unwrap_or(100).min(1000) as usize;
            reply::json(200, &cluster.status(request.query.get("start").unwrap_or_default(), limit).await)
        }
        (Method::GET, ["doctor"]) => {
            let mut findings =
                [edge::findings(&request), cluster.doctor(&request.caller.headers).await].concat();
            let strings = request.caller.sidecar.collations.strings(&cluster.topology());
            findings.extend(strings.and_then(|strings| strings.finding()));
            reply::json(200, &json!({ "findings": findings }))
        }
        (Method::GET, ["locate"]) => {
            let (db, id) = (
                DbName::new(request.query.get("db").unwrap_or_default())?,
                DocId::new(request.query.get("id").unwrap_or_default())?,
            );
            let _loaded = cluster.open_briefly(&db).await?;
            let topology = cluster.topology();
            let home = topology.map.locate(&db, topology.shape(&db), &id);
            reply::json(200, &Location { name: topology.copy_name(&db, home.range), ..home })
        }
        (Method::POST, ["verify"]) => {
            let Verification { db, repair } = body(&mut request).await?;
            reply::json(200, &cluster.verify(&db, repair).await?)
        }
        (Method::POST, ["aside"]) => {
            let Settling { db, action } = body(&mut request).await?;
            let documents = cluster.settle_aside(&db, action == Action::Restore).await?;
            reply::json(200, &json!({ "ok": true, "documents": documents }))
        }
        (Method::POST | Method::PUT, ["accept", db, target]) => {
            Box::pin(accept::answer(request, DbName::new(db)?, target)).await?
        }
        (Method::POST, ["indexes"]) => {
            let Indexes { db, id, rev } = body(&mut request).await?;
            reply::json(200, &cluster.build_indexes(&db, &DocId::new(&id)?, &rev).await?)
        }
        (Method::GET, ["identity"]) => reply::json(200, &cluster.identity()),
        (Method::PUT, ["identity"]) => {
            let identity: Identity = body(&mut request).await?;
            if !(1..=256).contains(&identity.uuid.len()) {
                return Err(Refusal::bad_request("`uuid` must have from 1 to 256 bytes."));
            }
            cluster.set_identity(&identity).await?;
            reply::ok(200)
        }
        (Method::POST, ["backups"]) => {
            request.require_json_type()?;
            cluster.note_backup().await?;
            reply::ok(201)
        }
        (Method::POST, ["proxy", "forget"]) => {
            let LostProxy { name } = body(&mut request).await?;
            cluster.forget_proxy(&name).await?;
            reply::ok(200)
        }
        (Method::PUT, ["nodes", name]) => {
            let settings = cluster.add_node(&NodeId::new(name)?, body::<Node>(&mut request).await?).await?;
            reply::json(
                201,
                &json!({ "ok": true, "brought": settings.brought, "differing": settings.differing }),
            )
        }
        (Method::POST, ["nodes", name, "pause"]) => {
            let Pausing { dry_run } = body(&mut request).await?;
            cluster.pause(&NodeId::new(name)?, dry_run).await?;
            reply::ok(200)
        }
        (Method::POST, ["nodes", name, "resume"]) => {
            request.require_json_type()?;
            cluster.resume(&NodeId::new(name)?).await?;
            reply::ok(202)
        }
        (Method::POST, ["proxy", order @ ("drain" | "resume")]) => {
            request.require_json_type()?;
            let leaving = &request.caller.sidecar.leaving;
            leaving
                .set_drained(&cluster.options.map_path, *order == "drain")
                .await
                .map_err(Refusal::unavailable)?;
            reply::ok(200)
        }
        (Method::GET, ["jobs"]) => reply::json(200, &json!({ "jobs": cluster.jobs().await })),
        (Method::GET, ["jobs", id]) => reply::json(
            200,
            &cluster
                .jobs()
                .await
                .into_iter()
                .find(|job| job.id == *id)
                .ok_or_else(|| Refusal::not_found("There is no such job."))?,
        ),
        (Method::POST, ["jobs"]) => {
            let Submission { order, limits, dry_run } = body(&mut request).await?;
            let (plan, id) = cluster.submit(&order, limits, dry_run).await?;
            reply::json(if id.is_some() { 202 } else { 200 }, &json!({ "id": id, "plan": plan }))
        }
        (Method::DELETE, ["jobs", id]) => {
            cluster.cancel(id).await?;
            reply::ok(202)
        }
        (_, [] | ["map" | "metrics" | "status" | "summary" | "doctor" | "locate"]) => {
            return Err(reply::not_allowed("GET,HEAD"));
        }
        _ => return Err(Refusal::not_found("missing")),
    };
    Ok(response.with("cache-control", "no-store"))
}
