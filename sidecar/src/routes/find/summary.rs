//! What follows the documents of a `_find`: statistics and warnings for the whole query, from the shards'.

use sectional_cluster::json;
use serde_json::Value;

use crate::routes::databases::info::sum;

const WASTEFUL: &str = "The number of documents examined is high in proportion to the number of results returned. \
     Consider adding a more specific index to improve this.";
const CUT_SHORT: &str =
    "The query_limit of the server cut the scan of the index short, so results may be missing.";
const EXAMINED: [&str; 3] = ["total_keys_examined", "total_docs_examined", "total_quorum_docs_examined"];

/// The counts and limits of one page, from which its statistics and warnings are worked out.
pub struct Outcome {
    /// Documents that were taken from the shards, and how many of them the client got.
    pub taken: u64,
    pub returned: u64,
    /// Design documents that were examined on other shards than their own.
    pub guests: u64,
    /// Mango's `index_scan_warning_threshold`.
    pub threshold: u64,
    /// The most index rows that a node scans.
    pub scan_limit: Option<u64>,
    /// How many documents each shard was asked for.
    pub wanted: u64,
}

pub struct Summary {
    /// The query's `execution_stats`, or `null` if the nodes keep none.
    pub stats: Value,
    pub warning: Option<String>,
}

/// Combines the shards' statistics and warnings. `frames` has what each shard sent beside its documents.
pub fn of(frames: &[&[u8]], page: &Outcome) -> Summary {
    let parts =
        frames.iter().filter_map(|frame| serde_json::from_slice(json::field(frame, "execution_stats")?).ok());
    let parts: Vec<Value> = parts.collect();
    let figure = |stats: &Value, name: &str| stats[name].as_u64().unwrap_or(0);
    let was_capped = |stats: &Value| EXAMINED.iter().map(|name| figure(stats, name)).max() == page.scan_limit;
    let is_cut =
        parts.iter().any(|stats| was_capped(stats) && figure(stats, "results_returned") < page.wanted);
    let given = frames.iter().find_map(|frame| json::text_field(frame, "warning")).unwrap_or_default();
    let (mut stats, mut lines) = (sum(parts), Vec::from_iter(given.lines()));
    if stats.is_object() {
        // Each shard fills a whole page, where one server would have stopped at the end of the merged page.
        // The counts therefore leave out what the shards sent beyond it.
        let sent = figure(&stats, "results_returned");
        let documents =
            (figure(&stats, EXAMINED[1]) + figure(&stats, EXAMINED[2])).saturating_sub(page.guests);
        let needed = if page.taken < sent {
            documents as f64 * page.taken as f64 / sent as f64
        } else {
            documents as f64
        };
        for name in EXAMINED {
            if let Some(count) = stats[name].as_u64() {
                stats[name] = count.saturating_sub(sent.saturating_sub(page.taken) + page.guests).into();
            }
        }
        stats["results_returned"] = page.returned.into();
        lines.retain(|line| *line != WASTEFUL);
        if page.threshold > 0 && needed / page.returned.max(1) as f64 > page.threshold as f64 {
            lines.push(WASTEFUL);
        }
    }
    lines.extend(is_cut.then_some(CUT_SHORT));
    Summary { stats, warning: (!lines.is_empty()).then(|| lines.join("\n")) }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Each shard is given as its documents examined and returned.
    fn summary(shards: &[(u64, u64)], taken: u64, scan_limit: Option<u64>) -> (Value, Option<String>) {
        let frame = |(examined, returned): &(u64, u64)| {
            let stats = json!({ "total_docs_examined": examined, "results_returned": returned });
            json!({ "execution_stats": stats, "warning": WASTEFUL }).to_string()
        };
        let frames = Vec::from_iter(shards.iter().map(frame));
        let page = Outcome { taken, returned: taken, guests: 0, threshold: 10, scan_limit, wanted: 39 };
        let summary = of(&Vec::from_iter(frames.iter().map(String::as_bytes)), &page);
        (summary.stats["total_docs_examined"].clone(), summary.warning)
    }

    #[test]
    fn a_scan_is_wasteful_by_the_whole_query_and_not_by_one_shard() {
        assert_eq!(summary(&[(20, 0), (20, 20)], 20, None), (json!(40), None));
        assert_eq!(summary(&[(8, 0), (8, 1)], 1, None), (json!(16), Some(WASTEFUL.into())));
    }

    #[test]
    fn what_shards_send_beyond_the_page_does_not_count() {
        assert_eq!(summary(&[(25, 25); 16], 25, None), (json!(25), None));
    }

    #[test]
    fn a_capped_scan_is_not_taken_for_a_whole_one() {
        assert_eq!(summary(&[(50, 3), (39, 39)], 39, Some(50)).1, Some(CUT_SHORT.into()));
    }
}
