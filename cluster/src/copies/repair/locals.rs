//! Bringing the `_local` documents of a shard's copies to agree. No feed lists them, so the lists are compared.

use std::collections::BTreeSet;

use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::Fault;
use crate::nodes::copy::{Copy, local_rev};
use crate::protocol::locals::source;
use crate::protocol::repair::Seen;

/// How many documents are mended at once.
const AT_ONCE: usize = 8;

/// `copies` are the whole ones among a shard's `n`, as they were `seen`. Only those that are `mended` are written to.
pub(crate) async fn share(copies: &[&Copy], seen: &[Seen], n: usize, mended: &[&Copy]) -> Result<(), Fault> {
    let lists = try_join_all(copies.iter().map(|copy| copy.locals(&|_| true))).await?;
    let differs = |id: &&String| lists.iter().any(|list| list.get(*id) != lists[0].get(*id));
    let ids = BTreeSet::from_iter(lists.iter().flat_map(|list| list.keys()).filter(differs));
    let mends = Vec::from_iter(ids.into_iter().map(|id| mend(copies, seen, n, mended, id)));
    stream::iter(mends).buffer_unordered(AT_ONCE).try_collect().await
}

async fn mend(copies: &[&Copy], seen: &[Seen], n: usize, mended: &[&Copy], id: &str) -> Result<(), Fault> {
    let docs = try_join_all(copies.iter().map(|copy| copy.at.find(id))).await?;
    let from = source(seen, &Vec::from_iter(docs.iter().map(|doc| doc.as_deref().map(local_rev))), n);
    for (at, copy) in copies.iter().enumerate() {
        match from {
            _ if !mended.iter().any(|wanted| wanted.node == copy.node) => {}
            Some(from) if docs[from] != docs[at] => copies[from].copy_local_to(copy, id, false).await?,
            None if docs[at].is_some() => copy.at.remove(id).await?,
            _ => {}
        }
    }
    Ok(())
}
