//! Writing one page of a `_find`: its documents, and then its bookmark, statistics and warnings.

use std::time::Instant;

use sectional_cluster::json;
use sectional_core::Refusal;

use super::bookmark::Bookmark;
use super::places;
use super::summary::{self, Outcome, Summary};
use crate::collate::is_same;
use crate::http::reply::CHUNK;
use crate::merge::Merge;
use crate::merge::fields::project;

pub struct Page {
    pub merge: Merge,
    pub shown: Option<Vec<Vec<String>>>,
    /// A key whose documents count towards the page, and are not shown.
    pub dropped: Option<Vec<u8>>,
    pub skip: u64,
    pub left: u64,
    pub outcome: Outcome,
    /// For each shard, its guests (design documents at home on other shards) within a scan by id's range.
    pub guests: Vec<Vec<String>>,
    pub shows_stats: bool,
    pub bookmark: Option<Bookmark>,
    pub began: Instant,
}

impl Page {
    /// Appends a chunk of documents, or the last ones and the end. Says whether there is more.
    pub async fn fill(&mut self, out: &mut Vec<u8>) -> Result<bool, Refusal> {
        while self.left > 0
            && let Some(cursor) = self.merge.next().await?
        {
            let (doc, is_in_place) = places::document(cursor.reader.row());
            if is_in_place {
                self.bookmark.get_or_insert_default().pass(cursor.copy.range, &cursor.place, doc);
            }
            self.outcome.taken += 1;
            if self.skip > 0 {
                self.skip -= 1;
                continue;
            }
            self.left -= 1;
            if self.dropped.as_ref().is_some_and(|key| is_same(key, &cursor.place.key)) {
                continue;
            }
            out.extend_from_slice(if self.outcome.returned == 0 { b"\r\n" } else { b",\r\n" });
            match &self.shown {
                Some(paths) => out.extend(
                    project(doc, &paths.iter().map(Vec::as_slice).collect::<Vec<_>>())
                        .unwrap_or(b"{}".into()),
                ),
                None => out.extend_from_slice(doc),
            }
            self.outcome.returned += 1;
            if out.len() >= CHUNK {
                return Ok(true);
            }
        }
        let descending = self.merge.order.descending;
        let last = match &self.bookmark {
            Some(bookmark) if self.left == 0 => Some(bookmark.place().id),
            _ => None,
        };
        let was_passed =
            |id: &&String| last.as_ref().is_none_or(|last| (id.as_bytes() < &last[..]) != descending);
        self.outcome.guests = self.guests.iter().flatten().filter(was_passed).count() as u64;
        self.merge.drain().await?;
        let frames = Vec::from_iter(self.merge.shards.cursors.iter().map(|cursor| cursor.reader.frame()));
        out.extend(
            format!(
                "\r\n],\r\n\"bookmark\":\"{}\"",
                self.bookmark.as_ref().map_or("nil".into(), Bookmark::to_string)
            )
            .bytes(),
        );
        let Summary { mut stats, warning } = summary::of(&frames, &self.outcome);
        if self.shows_stats && stats.is_object() {
            stats["execution_time_ms"] = (self.began.elapsed().as_micros() as f64 / 1000.0).into();
            out.extend(format!(",\r\n\"execution_stats\":{stats}").bytes());
        }
        if let Some(warning) = warning {
            out.extend(format!(",\r\n\"warning\":{}", json::quote(&warning)).bytes());
        }
        out.extend_from_slice(b"}\n");
        Ok(false)
    }
}
