//! A query's rows in their final order, from one merge or, where `keys` repeats a key, from several.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use sectional_cluster::client::ALL_ROWS;
use sectional_core::Refusal;

use super::params::Params;
use super::{Index, overflow};
use crate::collate::Collation;
use crate::merge::{Cursor, Merge, Opened, Opener, Order};

type Keys = Vec<Bytes>;

pub struct Sorted {
    pub merge: Merge,
    /// How many merges have ended. Rows of different merges never belong to one group.
    pub ended: usize,
    /// The keys of the present merge.
    keys: Keys,
    /// The keys of each merge to come.
    later: VecDeque<Keys>,
    pub(super) index: Index,
    params: Params,
}

/// Cuts keys into the longest runs that repeat none. Within a run a row's key says where it
/// belongs, and no row has to be kept for a second appearance.
fn runs(keys: &[Bytes], collation: Collation) -> VecDeque<Keys> {
    let mut by_key: Vec<usize> = (0..keys.len()).collect();
    by_key.sort_by(|a, b| collation.compare(&keys[*a], &keys[*b]));
    let mut twin_before = vec![None; keys.len()];
    for pair in by_key.windows(2).filter(|pair| collation.compare(&keys[pair[0]], &keys[pair[1]]).is_eq()) {
        twin_before[pair[1]] = Some(pair[0]);
    }
    let (mut runs, mut start) = (VecDeque::new(), 0);
    for (at, twin) in twin_before.into_iter().enumerate() {
        if twin >= Some(start) {
            runs.push_back(keys[std::mem::replace(&mut start, at)..at].to_vec());
        }
    }
    runs.push_back(keys[start..].to_vec());
    runs
}

fn ranked(keys: &[Bytes], collation: Collation) -> Vec<(Bytes, usize)> {
    let mut ranked: Vec<_> = keys.iter().cloned().zip(0..).collect();
    ranked.sort_by(|a, b| collation.compare(&a.0, &b.0));
    ranked
}

impl Sorted {
    /// Sends the query to every shard.
    async fn begin(index: &Index, params: &Params, keys: Option<&[Bytes]>) -> Result<Opened, Refusal> {
        let asked = Arc::new((index.clone(), params.for_shards(keys)));
        let opener: Opener = Arc::new({
            let asked = asked.clone();
            move |copy, window| {
                let asked = asked.clone();
                Box::pin(async move { super::pages::open(&asked.0, &copy, &asked.1, window).await })
            }
        });
        // A shard seldom has much more than its share of a page, so it is first asked for about twice that.
        // A grouped query asks each shard for the whole page, since every shard may have every group.
        let shards = index.topology.layout(&index.db).shards.len() as u64;
        let share =
            |wanted: u64| if params.group_level() > 0 { wanted } else { wanted.min(2 * wanted / shards + 3) };
        // One extra row is asked for, so that a shard with just its share is seen to have no more.
        let first_limit = match params.wanted() {
            // Only a node can say whether its `query_limit` holds for this listing.
            Some(wanted) if params.limit.is_some_and(|limit| index.may_refuse(limit)) => Some(wanted),
            Some(wanted) => Some(share(wanted) + u64::from(wanted > 0)),
            None => index.caller.cluster().kind().is_modern().then_some(ALL_ROWS),
        };
        let mut opened =
            Opened::all(&index.caller, &index.topology, &index.db, opener, params.wanted(), first_limit)
                .await?;
        index.confirm_design().await?;
        if index.design.is_some() {
            let index = index.clone();
            opened.confirm = Some(Arc::new(move || {
                let index = index.clone();
                Box::pin(async move { index.confirm_design().await })
            }));
        }
        if params.group_level() > 0 {
            opened.find_key = Some(Arc::new(move |copy, before| {
                let asked = asked.clone();
                Box::pin(async move { overflow::key_after(&asked.0, &copy, &asked.1, before).await })
            }));
        }
        Ok(opened)
    }

    fn new(index: &Index, params: &Params, merge: Merge) -> Sorted {
        Sorted {
            merge,
            ended: 0,
            keys: Vec::new(),
            later: VecDeque::new(),
            index: index.clone(),
            params: params.clone(),
        }
    }

    pub async fn by_id(index: &Index, params: &Params) -> Result<Sorted, Refusal> {
        let order = Order { collation: None, descending: params.is("descending"), keys: Vec::new() };
        Ok(Sorted::new(index, params, Sorted::begin(index, params, None).await?.merge(order).await?))
    }

    /// Merges a view's rows by key.
    pub async fn by_key(
        index: &Index,
        params: &Params,
        collation: Collation,
        reduced: bool,
    ) -> Result<Sorted, Refusal> {
        let mut order =
            Order { collation: Some(collation), descending: params.is("descending"), keys: Vec::new() };
        let Some(keys) = &params.keys else {
            let opened = Sorted::begin(index, params, None).await?;
            return Ok(Sorted::new(index, params, opened.merge(order).await?));
        };
        order.descending &= index.caller.cluster().kind().reverses_keys();
        let mut keys = keys.to_vec();
        // Descending, CouchDB goes through the keys of a map from the last, and of a reduce from the first.
        if order.descending && !reduced {
            keys.reverse();
        }
        let mut later = runs(&keys, collation);
        let keys = later.pop_front().unwrap_or_default();
        let merge = open_run(index, params, &keys, order).await?;
        let mut sorted = Sorted { keys, later, ..Sorted::new(index, params, merge) };
        while sorted.merge.peek().is_none() && params.limit != Some(0) && sorted.next_run().await? {}
        Ok(sorted)
    }

    /// The key of the first row, or else the last key that was looked for.
    pub fn first_key(&self) -> Option<&[u8]> {
        self.merge.peek().map(|cursor| &cursor.place.key[..]).or(self.keys.last().map(Bytes::as_ref))
    }

    async fn next_run(&mut self) -> Result<bool, Refusal> {
        let Some(keys) = self.later.pop_front() else { return Ok(false) };
        let Order { collation, descending, .. } = self.merge.order;
        self.merge =
            open_run(&self.index, &self.params, &keys, Order { collation, descending, keys: Vec::new() })
                .await?;
        self.keys = keys;
        self.ended += 1;
        Ok(true)
    }

    #[inline]
    pub async fn next(&mut self) -> Result<Option<&Cursor>, Refusal> {
        while self.merge.next().await?.is_none() && Box::pin(self.next_run()).await? {}
        Ok(self.merge.peek())
    }
}

/// `keys` are in the order in which their rows are wanted.
async fn open_run(
    index: &Index,
    params: &Params,
    keys: &[Bytes],
    mut order: Order,
) -> Result<Merge, Refusal> {
    order.keys = order.collation.map(|collation| ranked(keys, collation)).unwrap_or_default();
    let mut sent = keys.to_vec();
    if order.descending && params.group_level() == 0 {
        sent.reverse();
    }
    Sorted::begin(index, params, Some(&sent)).await?.merge(order).await
}
