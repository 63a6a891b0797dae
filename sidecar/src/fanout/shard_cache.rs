//! Each shard's last answers to queries, so that a write to one shard costs a query only that shard.
//!
//! An answer is reused only with the credentials that a node gave it to, and only while its
//! [generations](sectional_core::generations) are unchanged. The cache serves only requests that nginx
//! caches, since only then does the module report the writes that go straight to a node.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use hyper::header::{HeaderName, SET_COOKIE};
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use sectional_cluster::client::{Call, Chunks, LOGIN_HEADERS};
use sectional_cluster::copy::Copy;
use sectional_cluster::{Fault, json};
use sectional_core::generations::{CacheToken, DbKey, Slot};
use sectional_core::login;
use tokio::time::Instant;

use crate::fanout::batcher;

/// The most bytes of all answers together, and (`LARGEST`) of one answer with its question.
const BUDGET: u64 = 64 << 20;
const LARGEST: usize = 256 << 10;
/// About what an entry takes beside its text.
const OVERHEAD: usize = 200;

#[derive(Clone)]
struct Stored {
    body: Bytes,
    generations: [u64; 4],
    expires: Instant,
}

#[derive(Clone)]
struct BySize;

impl Weighter<Vec<u8>, Stored> for BySize {
    fn weight(&self, key: &Vec<u8>, stored: &Stored) -> u64 {
        (key.len() + stored.body.len() + OVERHEAD) as u64
    }
}

#[derive(Clone)]
pub struct ShardCache(Arc<Cache<Vec<u8>, Stored, BySize>>);

impl Default for ShardCache {
    fn default() -> ShardCache {
        ShardCache(Arc::new(Cache::with_weighter(BUDGET as usize / 2048, BUDGET, BySize)))
    }
}

/// One request to a copy.
pub struct Question<'a> {
    pub copy: &'a Copy,
    /// The one document that the answer depends on. With `None`, it depends on the whole shard.
    pub document: Option<&'a str>,
    pub path: &'a str,
    pub body: &'a [u8],
}

impl<'a> Question<'a> {
    /// A question whose answer depends on the copy's whole shard.
    pub fn of_shard(copy: &'a Copy, path: &'a str, body: &'a [u8]) -> Question<'a> {
        Question { copy, document: None, path, body }
    }
}

/// The body of a successful reply.
pub async fn chunks_of(call: Call) -> Result<Chunks, Fault> {
    Ok(Box::pin(call.open().await?.into_stream()))
}

/// The place of one answer, with the generations from before its node was asked.
pub struct Entry {
    cache: ShardCache,
    key: Vec<u8>,
    generations: [u64; 4],
    expires: Instant,
}

impl ShardCache {
    /// The entry for a question. It is `None` if the cache cannot be trusted now, or the question is too
    /// large. `token` is the one that the module sent with the request.
    pub fn entry(
        &self,
        generations: &sectional_cluster::Generations,
        token: CacheToken,
        question: &Question,
    ) -> Option<Entry> {
        let Question { copy, document, path, body } = *question;
        let db = DbKey::of(&copy.db);
        let slot = document.map_or_else(|| Slot::shard(db, copy.range), |id| Slot::document(db, id));
        let vouched = generations.vouched(db, slot)?;
        if path.len() + body.len() > LARGEST {
            return None;
        }
        let life = generations.max_age_for(&copy.at.headers);

        let has_password = batcher::has_password(&copy.at);
        let is_of_login = |name: &HeaderName| {
            login::is_credential(name.as_ref()) || (has_password && name == "x-forwarded-for")
        };
        let credentials = copy.at.headers.iter().filter(|(name, _)| is_of_login(name));
        let counts =
            [token.direct_writes, if has_password { token.failed_logins } else { 0 }].map(u64::to_le_bytes);
        let (url, mut key) = (copy.at.url(), Vec::new());
        let parts = [counts.as_flattened(), url.as_bytes(), path.as_bytes(), body].into_iter();
        // Each part is preceded by its length, so that no two lists of parts give the same key.
        for part in parts.chain(credentials.flat_map(|(name, value)| [name.as_ref(), value.as_bytes()])) {
            key.extend((part.len() as u32).to_le_bytes());
            key.extend_from_slice(part);
        }
        Some(Entry {
            cache: self.clone(),
            key,
            generations: vouched.generations,
            expires: Instant::now() + life,
        })
    }
}

/// Whether the nodes have accepted the running request's login without renewing its cookie. A renewed cookie
/// was about to expire. After our reply has begun this cannot be told, and the result is false.
fn is_login_fresh() -> bool {
    LOGIN_HEADERS.try_with(|headers| !headers.borrow().contains_key(SET_COOKIE)).unwrap_or(false)
}

impl Entry {
    pub fn get(&self) -> Option<Bytes> {
        let stored = self.cache.0.get(&self.key)?;
        (stored.generations == self.generations && Instant::now() < stored.expires).then_some(stored.body)
    }

    /// Stores the body of a reply that has just come.
    pub fn store(self, body: &[u8]) {
        if is_login_fresh() {
            self.insert(body);
        }
    }

    /// Passes on the body of a reply that has just begun, and stores it once it has been read to its end.
    pub fn store_when_read(self, chunks: Chunks) -> Chunks {
        if !is_login_fresh() {
            return chunks;
        }
        Box::pin(stream::try_unfold((chunks, Some((self, Vec::new()))), |(mut chunks, mut kept)| async {
            let Some(chunk) = chunks.try_next().await? else {
                // CouchDB reports a late failure in the body of a 200, and such a body is not stored.
                if let Some((entry, body)) = kept.filter(|(_, body)| json::field(body, "error").is_none()) {
                    entry.insert(&body);
                }
                return Ok(None);
            };
            kept = kept.filter(|(_, body)| body.len() + chunk.len() <= LARGEST);
            kept.iter_mut().for_each(|(_, body)| body.extend_from_slice(&chunk));
            Ok(Some((chunk, (chunks, kept))))
        }))
    }

    fn insert(self, body: &[u8]) {
        if self.key.len() + body.len() <= LARGEST {
            // The bytes are copied, since a slice would keep its whole batch in memory.
            let stored = Stored {
                body: Bytes::copy_from_slice(body),
                generations: self.generations,
                expires: self.expires,
            };
            self.cache.0.insert(self.key, stored);
        }
    }
}
