//! A short way through the route table for the most common path, `/db/id` with nothing to decode.

use crate::{DbName, DocId, Range, uri};

/// The database and the document of a plain `/db/id` path, as [`classify`](super::classify) would find them.
/// The id is the path's last part as it stands, and needs no encoding. Any other path gives `None`.
#[inline]
pub fn plain_document(path: &[u8]) -> Option<(DbName, DocId)> {
    let [b'/', rest @ ..] = path else { return None };
    let slash = rest.iter().position(|byte| !matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-'))?;
    let ([b'a'..=b'z', ..], [b'/', id @ ..]) = rest.split_at(slash) else { return None };
    // A longer name could end in `MAX_DEPTH` ranges, which `classify` refuses as a loop of proxies.
    let is_short = slash < super::MAX_DEPTH * Range::TEXT_LEN;
    if !is_short || matches!(id, [] | [b'_' | b'.', ..]) || !uri::is_plain(id) {
        return None;
    }
    let (db, id) = str::from_utf8(rest).ok()?.split_at_checked(slash)?;
    Some((DbName::checked_before(db), DocId::checked_before(id.get(1..)?)))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::route::{DbOp, Route, classify};

    proptest! {
        #[test]
        fn the_short_way_agrees_with_the_table(path in "/?[a-b_1./+A-]{0,3}/[a-b_./%+~é]{0,4}") {
            if let Some((db, id)) = plain_document(path.as_bytes()) {
                prop_assert!(path.ends_with(&uri::doc_path(&id, None)));
                prop_assert_eq!(classify(path.as_bytes()), Ok(Route::Db(db, DbOp::Doc { id, attachment: None })));
            }
        }
    }

    #[test]
    fn an_ordinary_path_takes_the_short_way() {
        assert_eq!(
            plain_document(b"/my-db/Doc_1.a"),
            Some(("my-db".parse().unwrap(), "Doc_1.a".parse().unwrap()))
        );
    }
}
