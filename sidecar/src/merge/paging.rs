//! Which rows one shard is asked for next, when the merge wants more than its reply had.
//!
//! A shard is usually asked again from the start, for more. A node with a `query_limit` refuses that,
//! and is read in pages by `skip`. Writes shift the rows between two pages, so pages overlap: each
//! must begin with a row that has been passed already, or else it is asked for from further back.

use std::cmp::Ordering;

/// The rows that one request asks for.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Window {
    pub skip: u64,
    pub limit: Option<u64>,
}

/// How the rows of the next reply follow on those that have been passed on.
#[derive(Debug, PartialEq)]
pub enum Resume {
    /// The reply begins with rows that have been passed on, which the merge must drop.
    Repeating,
    /// The reply begins with the first row that has not been passed on.
    Straight,
}

#[derive(Debug, Default)]
pub struct Paging {
    pub window: Window,
    /// The node's `query_limit`, once it has refused a limit above that.
    pub cap: Option<u64>,
    /// How many rows of the present reply have been read.
    read: u64,
    /// The position of the last row read, counted from the shard's first row.
    last: Option<u64>,
    /// The position of the last row that sorts before the merge's place. The next page begins there.
    before: Option<u64>,
    /// Whether the reply has yet to repeat a row from before the merge's place, proving that none is missed.
    needs_overlap: bool,
}

impl Paging {
    pub fn up_to(limit: Option<u64>) -> Paging {
        Paging { window: Window { skip: 0, limit }, ..Paging::default() }
    }

    /// Takes note of a node's cap, and says whether that makes the window smaller.
    pub fn learn(&mut self, cap: u64) -> bool {
        let is_news = cap > 0 && self.window.limit > Some(cap);
        if is_news {
            (self.cap, self.window.limit) = (Some(cap), Some(cap));
        }
        is_news
    }

    /// Counts a row of the reply, whether the merge keeps it or drops it.
    #[inline]
    pub fn count(&mut self) {
        self.read += 1;
    }

    /// Notes how the row that was just counted compares with the merge's place. It returns `false`
    /// if rows may have been missed before it.
    #[inline]
    pub fn follows(&mut self, order: Ordering) -> bool {
        let position = Some(self.window.skip + self.read - 1);
        match order {
            Ordering::Less => (self.before, self.needs_overlap) = (position, false),
            Ordering::Greater => self.before = self.last,
            Ordering::Equal => {}
        }
        self.last = position;
        !self.needs_overlap
    }

    /// Whether the reply began too late to overlap the one before, so that rows may have been missed.
    pub fn has_gap(&self) -> bool {
        self.needs_overlap && self.last.is_some()
    }

    /// Whether a reply that has ended was the shard's last.
    pub fn is_complete(&self) -> bool {
        !self.needs_overlap && self.window.limit.is_none_or(|limit| self.read < limit || limit == 0)
    }

    /// Moves on from a reply that was full, or had a gap. The client can get `wanted` rows at most.
    pub fn advance(&mut self, wanted: Option<u64>) -> Resume {
        let (read, Window { skip, limit }) = (std::mem::take(&mut self.read), self.window);
        let Some(cap) = self.cap else {
            *self = Paging::up_to(limit.map(|limit| limit.saturating_mul(4).max(wanted.unwrap_or(0))));
            return Resume::Repeating;
        };
        self.window.skip = match self.before.filter(|before| *before > skip) {
            _ if self.needs_overlap => skip.saturating_sub(cap / 2 + 1),
            Some(before) => before,
            // The page has no room for an overlap.
            None => {
                self.window.skip += read;
                return Resume::Straight;
            }
        };
        (self.last, self.before, self.needs_overlap) = (None, None, self.window.skip > 0);
        Resume::Repeating
    }

    /// Starts over for another copy, whose rows may have other positions.
    pub fn restart(&mut self) {
        *self = Paging { cap: self.cap, ..Paging::up_to(self.window.limit) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reads distinct rows in pages of `cap`, while `write` changes them between the pages.
    fn read(mut rows: Vec<u32>, cap: u64, mut write: impl FnMut(&mut Vec<u32>, u32)) -> Vec<u32> {
        let (mut paging, mut passed) = (Paging::up_to(Some(1000)), Vec::new());
        assert!(paging.learn(cap) && !paging.learn(cap));
        loop {
            for row in rows.iter().skip(paging.window.skip as usize).take(cap as usize) {
                let order = Some(row).cmp(&passed.last());
                paging.count();
                if !paging.follows(order) {
                    break;
                }
                passed.extend(order.is_gt().then_some(row));
            }
            if paging.is_complete() {
                return passed;
            }
            paging.advance(None);
            write(&mut rows, *passed.last().unwrap());
        }
    }

    #[test]
    fn every_cap_gives_every_row() {
        for cap in 1..12 {
            assert_eq!(read((0..10).collect(), cap, |_, _| {}), Vec::from_iter(0..10), "{cap}");
        }
    }

    #[test]
    fn deleting_rows_that_were_passed_skips_none_of_the_others() {
        for kept in 0..8 {
            let delete = |rows: &mut Vec<u32>, place: u32| rows.retain(|row| row + kept > place);
            assert_eq!(read((0..100).collect(), 6, delete), Vec::from_iter(0..100), "{kept}");
        }
    }
}
