//! What a database, a partition or a design document says about itself, added up over shards.

use std::sync::Arc;

use sectional_cluster::copy::Copy;
use sectional_cluster::{Fault, Position, Topology, json};
use sectional_core::{DbName, DocId, Refusal, uri};
use serde_json::{Value, json};

use crate::fanout::shard_cache::Question;
use crate::http::reply::{self, Answer};
use crate::http::request::{Caller, Request};
use crate::routes::guests::{self, Guests};
use crate::routes::token::{Segment, Token};
use crate::shared::Member;
use crate::shared::info::Info;

/// Adds one shard's figures to the total: numbers are summed, and a flag is set if any is.
pub fn add_up(total: &mut Value, part: &Value) {
    match (total, part) {
        (Value::Object(total), Value::Object(part)) => {
            for (name, value) in total.iter_mut().filter(|(name, _)| !name.ends_with("_version")) {
                add_up(value, part.get(name).unwrap_or(&Value::Null));
            }
        }
        (total @ Value::Number(_), Value::Number(part)) => match total.as_u64().zip(part.as_u64()) {
            Some((a, b)) => *total = a.saturating_add(b).into(),
            None => *total = (total.as_f64().unwrap_or(0.0) + part.as_f64().unwrap_or(0.0)).into(),
        },
        (Value::Bool(total), Value::Bool(part)) => *total |= part,
        _ => {}
    }
}

pub fn sum(parts: impl IntoIterator<Item = Value>) -> Value {
    let added = parts.into_iter().reduce(|mut total, part| {
        add_up(&mut total, &part);
        total
    });
    added.unwrap_or_default()
}

/// Where a copy's feed of changes ends, and what makes a count of that position.
pub struct End {
    pub segment: Segment,
    head_start: u64,
    /// Empty until they have been read.
    pub guests: Arc<Guests>,
}

/// A copy's info, and its end.
pub async fn read(caller: &Caller, member: Option<&Member>, copy: &Copy) -> Result<(Arc<Info>, End), Fault> {
    let info = async {
        match member {
            Some(member) => member.info(copy).await,
            None => {
                Info::parse(&caller.cached(Question::of_shard(copy, "", &[]), copy.at.get("").bytes()).await?)
            }
        }
    };
    let (info, id) = tokio::try_join!(info, caller.cluster().copy_id(copy))?;
    let segment = Segment { range: copy.range, copy: id, position: info.end.clone() };
    Ok((info, End { segment, head_start: caller.cluster().head_start(copy), guests: Arc::default() }))
}

/// The `seq` that stands for the ends of these copies' feeds.
pub fn seq_of(ends: &[End]) -> String {
    let part = |end: &End| end.guests.own_updates(end.head_start, end.segment.position.rough_number());
    let token = Token(ends.iter().map(|end| end.segment.clone()).collect());
    token.with_count(ends.iter().map(part).fold(0, u64::saturating_add))
}

pub async fn of(
    caller: &Caller,
    member: Option<&Member>,
    topology: &Topology,
    db: &DbName,
) -> Result<Value, Refusal> {
    let layout = topology.layout(db);
    let ask = |copy: Copy| async move {
        let (info, mut end) = read(caller, member, &copy).await?;
        // Otherwise a design document may have been written unseen.
        let sees_all = member.is_some() && caller.cluster().generations.is_alone_in(db);
        let as_of = (!sees_all).then_some(&end.segment.position);
        end.guests = guests::of(caller, layout, &copy, as_of).await?;
        Ok((info, end))
    };
    let (infos, ends): (Vec<_>, Vec<_>) =
        caller.ask_all(topology, db, ask).await?.into_iter().map(|(_, answer)| answer).unzip();
    let purges: u64 = infos.iter().map(|info| Position::count_in(&info.fields["purge_seq"])).sum();
    let (mut info, n) = (infos.first().map(|info| info.fields.clone()).unwrap_or_default(), layout.n());
    infos.iter().skip(1).for_each(|part| add_up(&mut info, &part.fields));
    for (live, deleted) in ends.iter().map(|end| end.guests.counts()) {
        for (name, extra) in [("doc_count", live), ("doc_del_count", deleted)] {
            if let Some(count) = info[name].as_u64() {
                info[name] = count.saturating_sub(extra).into();
            }
        }
    }
    // PouchDB has no `doc_del_count`, and restore tools want to see that a new database has no deletions.
    if info["update_seq"] == 0 {
        info["doc_del_count"] = 0.into();
    }
    info["db_name"] = db.as_str().into();
    info["update_seq"] = seq_of(&ends).into();
    // Replicators start over when `instance_start_time` changes. A copy's own value would change with every
    // failover, so this one comes from the database's record.
    info["instance_start_time"] = caller.cluster().database(db).start_time().into();
    info["cluster"] =
        json!({ "q": layout.shards.len(), "n": n, "w": topology.map.w.of(n), "r": topology.map.r.of(n) });
    if info.get("purge_seq").is_some() {
        info["purge_seq"] = format!("{purges}-").into();
    }
    Ok(info)
}

pub async fn get(request: Request, db: DbName) -> Answer {
    let member = Member::or_try_login(&request.caller, &db).await?;
    Ok(reply::json(200, &of(&request.caller, member.as_ref(), &request.cluster().topology(), &db).await?))
}

pub async fn partition(request: Request, db: DbName, key: String) -> Answer {
    let (topology, path) = (request.cluster().topology(), format!("/_partition/{}", uri::encode(&key)));
    let shard = topology.layout(&db).home(&key);
    let (_, info) =
        request.caller.ask_shard(&topology, &db, shard, |copy| copy.at.get(&path).bytes()).await?;
    Ok(reply::text(200, json::with_fields(&info, &[("db_name", Some(json::quote(&db).as_bytes()))])))
}

pub async fn design(request: Request, db: DbName, design: DocId) -> Answer {
    let path = uri::doc_path(&design, None) + "/_info";
    let (caller, topology) = (&request.caller, request.cluster().topology());
    let (path, layout) = (&path, topology.layout(&db));
    let ask = |copy: Copy| async move {
        let mut info = copy.at.get(path).parse::<Value>().await?;
        let index = info.get_mut("view_index").ok_or_else(|| Fault::garbage("it describes no index"))?;
        if let Some(reached) = index["update_seq"].as_u64().filter(|reached| *reached > 0) {
            let guests = guests::of(caller, layout, &copy, None).await?;
            index["update_seq"] = guests.own_updates(caller.cluster().head_start(&copy), reached).into();
        }
        Ok(info)
    };
    let parts = caller.ask_all(&topology, &db, ask).await?;
    Ok(reply::json(200, &sum(parts.into_iter().map(|(_, part)| part))))
}

pub async fn shards(request: Request, db: DbName, id: Option<String>) -> Answer {
    let topology = request.cluster().topology();
    request.caller.require_member(&topology, &db).await?;
    let layout = topology.layout(&db);
    let ranges = || {
        layout
            .shards
            .iter()
            .map(|shard| (shard.range.to_string(), json!(shard.copies)))
            .collect::<serde_json::Map<_, _>>()
    };
    Ok(reply::json(
        200,
        &match id.map(|id| layout.home(&id)) {
            Some(shard) => json!({ "range": shard.range, "nodes": shard.copies }),
            None => json!({ "shards": ranges() }),
        },
    ))
}
