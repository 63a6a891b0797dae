//! Remembering a node's word that a login may read a database.

use std::hash::Hash;
use std::sync::Arc;

use hyper::header::{AUTHORIZATION, COOKIE, SET_COOKIE};
use quick_cache::sync::Cache;
use sectional_cluster::client::Endpoint;
use sectional_cluster::copy::Copy;
use sectional_cluster::{Cluster, Rank, Topic, Topology};
use sectional_core::generations::CacheToken;
use sectional_core::{DbName, Refusal, login};
use siphasher::sip128::{Hasher128, SipHasher24};
use tokio::time::Instant;

use crate::Sidecar;
use crate::fanout::{self, logins};
use crate::http::request::Caller;

const VERDICTS: usize = 200_000;

/// Shows that a node lets the client read a database whose members all see the same.
#[derive(Clone)]
pub struct Member(pub(super) Arc<Sidecar>);

#[derive(Clone, Copy)]
struct Verdict {
    stamp: u64,
    until: Instant,
}

/// Verdicts by a keyed hash of the login and the database, so that no credential is kept.
pub struct Verdicts {
    /// Without randomness there is no key, and nothing is shared.
    key: Option<[u8; 16]>,
    known: Cache<u128, Verdict>,
}

impl Default for Verdicts {
    fn default() -> Verdicts {
        let mut key = [0; 16];
        Verdicts { key: getrandom::fill(&mut key).ok().map(|()| key), known: Cache::new(VERDICTS) }
    }
}

/// A client's claim to a database.
struct Claim {
    key: u128,
    /// What a verdict on it depends on.
    topics: Vec<Topic>,
    names_a_user: bool,
}

impl Claim {
    /// There is none if it is not certain which headers a node reads, or which users they name.
    fn of(caller: &Caller, token: CacheToken, db: &DbName) -> Option<Claim> {
        let mut hash = SipHasher24::new_with_key(caller.sidecar.shared.verdicts.key.as_ref()?);
        let values =
            |name: &str| Vec::from_iter(caller.headers.get_all(name).iter().map(|value| value.as_bytes()));
        db.as_str().hash(&mut hash);
        for name in caller.cluster().node_settings().login_headers.as_ref()? {
            values(name).hash(&mut hash);
        }
        let authorization = values(AUTHORIZATION.as_str());
        // A node locks an account for one address, after logins that failed there.
        if authorization.iter().any(|value| login::is_password(value)) {
            (values("x-forwarded-for"), token.failed_logins).hash(&mut hash);
        }
        let names = login::claimed_names(&authorization, &values(COOKIE.as_str()))?;
        let users = names.iter().map(|name| Topic::user(&format!("org.couchdb.user:{name}")));
        let topics = [Topic::CLUSTER, Topic::ANY_USER, Topic::access(db)].into_iter().chain(users).collect();
        Some(Claim { key: hash.finish128().as_u128(), topics, names_a_user: !names.is_empty() })
    }
}

/// Whether the node of `copy` has every change of a user.
async fn knows_the_users(cluster: &Cluster, topology: &Topology, copy: &Copy) -> bool {
    let Ok(users) = DbName::new(&copy.at.settings().users_db) else { return false };
    let Ok(_loaded) = cluster.open_briefly(&users).await else { return false };
    let shard = &topology.layout(&users).shards[0];
    match cluster.ready(topology, &users, shard).await {
        Ok(_) => {
            let own = topology.copy(&users, shard.range, &copy.node, &cluster.login);
            own.is_some_and(|own| cluster.rank(&own) == Rank::Current)
        }
        Err(refusal) => refusal == Refusal::no_database(),
    }
}

impl Member {
    /// Fails if a node refuses the client. `None` means that nothing can be shared, and that no node has refused.
    pub async fn of(caller: &Caller, db: &DbName) -> Result<Option<Member>, Refusal> {
        let (cluster, known) = (caller.cluster(), &caller.sidecar.shared.verdicts.known);
        let Some(token) = caller.token.filter(|_| cluster.options.login.is_some()) else { return Ok(None) };
        let topology = cluster.topology();
        let claim = Claim::of(caller, token, db).filter(|_| topology.map.has_same_documents_for_all(db));
        let Some((stamp, claim)) =
            claim.and_then(|claim| Some((cluster.generations.stamp(&claim.topics)?, claim)))
        else {
            return Ok(None);
        };
        let member = Member(caller.sidecar.clone());
        let holds = known.get(&claim.key).is_some_and(|old| old.stamp == stamp && Instant::now() < old.until);
        cluster.metrics.count_shared("login", holds, 1);
        if holds {
            return Ok(Some(member));
        }
        let verdict =
            Verdict { stamp, until: Instant::now() + cluster.generations.max_age_for(&caller.headers) };
        let (topology, names_a_user) = (&topology, claim.names_a_user);
        let ask = |copy: Copy| async move {
            let is_informed = !names_a_user || knows_the_users(cluster, topology, &copy).await;
            Ok((fanout::send(copy.at.get("/_security")).await?.read().await?, is_informed))
        };
        let shard = caller.shard_that_is_up(topology, db);
        match Box::pin(caller.ask_shard(topology, db, shard, ask)).await {
            Ok((copy, (reply, is_informed))) if reply.status == 200 => {
                // A cookie that a node has renewed is near its end.
                if is_informed
                    && cluster.rank(&copy) == Rank::Current
                    && !reply.headers.contains_key(SET_COOKIE)
                {
                    known.insert(claim.key, verdict);
                }
                Ok(Some(member))
            }
            Ok((_, (reply, _))) if matches!(reply.status.as_u16(), 401 | 403) => Err(reply.refusal()),
            _ => Ok(None),
        }
    }

    /// As `of`, for a request that otherwise goes to several nodes at once.
    pub async fn or_try_login(caller: &Caller, db: &DbName) -> Result<Option<Member>, Refusal> {
        let member = Member::of(caller, db).await?;
        if member.is_none() {
            logins::try_once(caller).await?;
        }
        Ok(member)
    }

    /// The same place, with the sidecar's login.
    pub fn as_ours(&self, at: &Endpoint) -> Endpoint {
        Endpoint { headers: self.0.cluster.login.clone(), ..at.clone() }
    }
}
