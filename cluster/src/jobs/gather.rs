//! Bringing a job's source the writes that only the other copies of its shard have.
//!
//! A proxy that cannot reach the source acknowledges writes on the other copies, and so does one that finds it slow.
//! Without gathering, the new copies would lack such a write from the switch until the verify stage. A `_local`
//! document would be lost, since after the switch it cannot be told from one that was deleted.

use std::sync::Arc;

use futures_util::future::try_join_all;
use sectional_core::Refusal;

use crate::Fault;
use crate::copies::repair::{Checker, Depth, End, Mover, locals, sync_lane};
use crate::nodes::copy::Copy;
use crate::nodes::couch::Fence;
use crate::protocol::copy_state::{Condition, State};
use crate::protocol::membership::is_majority;
use crate::protocol::repair::Seen;
use crate::record::catalogue::View;

/// A source, and the other copies that it is given from.
struct Gathered {
    source: Copy,
    movers: Vec<(Mover, Fence)>,
    /// The source and the others, as they were found. The shard has `n` copies.
    whole: Vec<(Copy, Seen)>,
    n: usize,
    fence: Fence,
}

impl Gathered {
    /// How many of the copies, the source among them, have never gone back in time.
    fn proven(&self) -> usize {
        self.whole.iter().filter(|(_, seen)| !seen.condition.is_unproven()).count()
    }

    async fn gather_locals(&self) -> Result<(), Fault> {
        if self.movers.is_empty() {
            return Ok(());
        }
        let (copies, seen): (Vec<&Copy>, Vec<Seen>) =
            self.whole.iter().map(|(copy, seen)| (copy, *seen)).unzip();
        self.fence.around(Box::pin(locals::share(&copies, &seen, self.n, &[&self.source]))).await
    }
}

pub(super) struct Gathering(Vec<Gathered>);

impl Gathering {
    /// With `from_all`, opens a mover from each other copy that is up and whole, at the checkpoint of its sync.
    pub async fn open(
        checker: &Arc<Checker>,
        view: &View,
        sources: &[Copy],
        from_all: bool,
    ) -> Result<Gathering, Fault> {
        let (topology, mut all) = (checker.catalogue.nodes.topology(), Vec::new());
        for source in sources {
            let condition = checker.check(source, Depth::Any).await?;
            let (id, epoch) = condition.ids().ok_or_else(Fence::broken)?;
            let shard = topology.layout(&source.db).shard(source.range).ok_or_else(Fence::broken)?;
            let mut movers = Vec::new();
            let seen = |copy: &Copy, condition| {
                (copy.clone(), Seen { condition, suspect: checker.states.state(copy) != State::Current })
            };
            let mut whole = vec![seen(source, condition)];
            let others = topology.copies(&source.db, shard, &source.at.headers).into_iter();
            for other in others.filter(|other| from_all && other.node != source.node && !other.is_down()) {
                let to = End { copy: source, id, epoch };
                if let Condition::Whole { id, epoch, unproven } = checker.check(&other, Depth::Any).await? {
                    let (lane, fence) = (
                        sync_lane(End { copy: &other, id, epoch }, to),
                        checker.fence(view, [source, &other])?,
                    );
                    let mut mover = fence.around(Mover::open(checker, &other, None, vec![lane])).await?;
                    mover.stop_saving();
                    movers.push((mover, fence));
                    whole.push(seen(&other, Condition::Whole { id, epoch, unproven }));
                }
            }
            let (n, fence) = (shard.copies.len(), checker.fence(view, whole.iter().map(|(copy, _)| copy))?);
            all.push(Gathered { source: source.clone(), movers, whole, n, fence });
        }
        Ok(Gathering(all))
    }

    /// Copies what has come since the last round, and returns how many revisions that was.
    pub async fn round(&mut self) -> Result<usize, Fault> {
        let round = async |(mover, fence): &mut (Mover, Fence)| {
            fence.around(mover.run()).await?;
            match mover.refusal() {
                Some(_) => Err(Fault::from(Refusal::unavailable("The first copy has yet to be synced."))),
                None => Ok(mover.take_count()),
            }
        };
        let rounds = Vec::from_iter(self.0.iter_mut().flat_map(|gathered| &mut gathered.movers).map(round));
        let count = try_join_all(rounds).await?.into_iter().sum();
        try_join_all(self.0.iter().map(Gathered::gather_locals)).await?;
        Ok(count)
    }

    /// Whether each source has every acknowledged write, after a round while writes are held. It has if it has gathered
    /// from a majority, or if it is its shard's first copy and has missed none.
    pub fn is_complete(&self, checker: &Checker) -> bool {
        let topology = checker.catalogue.nodes.topology();
        self.0.iter().all(|gathered| {
            let Gathered { source, movers, .. } = gathered;
            let Some(shard) = topology.layout(&source.db).shard(source.range) else { return false };
            let (n, copies) = (shard.copies.len(), topology.copies(&source.db, shard, &source.at.headers));
            let first = copies.iter().find(|copy| checker.states.state(copy) == State::Current);
            first.is_some_and(|first| first.node == source.node)
                || movers.len() + 1 == n
                || (is_majority(gathered.proven(), n) && is_majority(topology.map.w.of(n), n))
        })
    }
}
