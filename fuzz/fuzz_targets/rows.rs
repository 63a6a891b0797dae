//! A node's reply gives the same rows however it is cut, and any two rows have an order.
#![no_main]

use std::sync::LazyLock;

use bytes::Bytes;
use futures_util::{FutureExt, stream};
use sectional_cluster::client::RowReader;
use sectional_cluster::{Position, json};
use sectional_icu::Library;
use sectional_sidecar::collate::{Collation, Strings};

static STRINGS: LazyLock<Strings> = LazyLock::new(|| Strings::new(Library::newest(None), [].into()));

fn read(reply: &[u8], piece: usize) -> Option<Vec<Vec<u8>>> {
    let chunks: Vec<_> = reply.chunks(piece).map(|chunk| Ok(Bytes::copy_from_slice(chunk))).collect();
    let mut reader = RowReader::open(Box::pin(stream::iter(chunks))).now_or_never()?.ok()?;
    let mut rows = Vec::new();
    while reader.advance().now_or_never()?.ok()? {
        rows.push(reader.row().to_vec());
    }
    Some(rows)
}

libfuzzer_sys::fuzz_target!(|reply: &[u8]| {
    let rows = read(reply, 7);
    assert_eq!(rows, read(reply, usize::MAX));
    let mut before: &[u8] = b"null";
    for (_, value) in rows.iter().flatten().flat_map(|row| json::fields(row)) {
        json::with_fields(value, &[("doc", Some(b"null"))]);
        Position::START.followed_by(value);
        for collation in [Collation::Icu(&STRINGS), Collation::CodePoints, Collation::Raw] {
            assert_eq!(collation.compare(before, value), collation.compare(value, before).reverse());
        }
        before = value;
    }
});
