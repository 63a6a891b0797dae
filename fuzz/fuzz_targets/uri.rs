//! Any request target gets a route or a refusal, and a document's path reads back.
#![no_main]

use sectional_core::route::{DbOp, Route, classify};
use sectional_core::uri;

libfuzzer_sys::fuzz_target!(|target: &[u8]| {
    let (path, query) = uri::split(uri::below_mount(target, b"/a").unwrap_or(target));
    uri::query_pairs(query).for_each(drop);
    if let Ok(route) = classify(path)
        && let Route::Db(db, DbOp::Doc { id, attachment }) = &route
    {
        let again = format!("/{}{}", uri::encode(db), uri::doc_path(id, attachment.as_deref()));
        assert_eq!(classify(again.as_bytes()).as_ref(), Ok(&route));
    }
});
