//! The API against a standalone node. The scenarios share one cluster, and are in the files below.

mod bulk;
mod databases;
mod documents;
mod mango;

use sectional_tests::scenarios;
use serde_json::Value;

use self::bulk::*;
use self::databases::*;
use self::documents::*;
use self::mango::*;
use crate::Bench;

const NONE: Value = Value::Null;

#[test]
fn answers_equal_a_standalone_node() {
    scenarios!(
        Bench::new(),
        [
            databases,
            documents,
            attachments,
            design_documents_are_everywhere_and_counted_once,
            bulk_writes,
            a_bulk_request_that_is_refused_stores_nothing,
            bulk_reads,
            mango,
            mango_pages,
            functions,
            housekeeping,
            partitions,
        ]
    );
}
