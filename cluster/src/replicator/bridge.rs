//! Taking a reader from its place in another server's feed to its place in ours, after an import.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use siphasher::sip128::SipHasher24;

use crate::nodes::erlang::{ShardFile, positions_in};

const FORMAT: u64 = 1;
const MOST_PAIRS: usize = 32;

/// Whoever has reached `theirs` on the old server was offered all that our feed has up to `ours`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Pair {
    theirs: String,
    ours: String,
}

/// What a cluster has of the server whose place it has taken.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    /// The uuid that `GET /` shows.
    pub uuid: String,
    /// Signs the pairs, since any member can write the document that has them.
    pub key: [u8; 16],
}

impl Identity {
    fn sign(&self, db: &str, pairs: &[Pair]) -> String {
        let signed = serde_json::json!([db, pairs]).to_string();
        format!("{:032x}", SipHasher24::new_with_key(&self.key).hash(signed.as_bytes()).as_u128())
    }
}

#[derive(Serialize, Deserialize)]
struct Stored {
    format: u64,
    pairs: Vec<Pair>,
    signature: String,
}

/// The pairs of one database, oldest first.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Bridge {
    pairs: Vec<Pair>,
}

/// Only positions in one shard file can be compared. The number in front of a `seq` is their sum, and says nothing.
fn has_reached(reader: &BTreeMap<ShardFile, u64>, seq: &str) -> bool {
    positions_in(seq).is_some_and(|positions| {
        positions.iter().all(|(file, position)| reader.get(file).is_some_and(|read| read >= position))
    })
}

impl Bridge {
    /// The document in which a database keeps its pairs.
    pub const ID: &str = "_local/import-by-sectional-seqs";

    /// Reads that document. One that an import has not written for `db` has no pairs, so that every reader starts over.
    pub fn parse(doc: &[u8], db: &str, identity: &Identity) -> Bridge {
        let is_sound =
            |stored: &Stored| stored.format == FORMAT && stored.signature == identity.sign(db, &stored.pairs);
        let stored = serde_json::from_slice(doc).ok().filter(is_sound);
        Bridge { pairs: stored.map_or_else(Vec::new, |stored| stored.pairs) }
    }

    /// The text of that document.
    pub fn to_json(&self, db: &str, identity: &Identity) -> String {
        let signature = identity.sign(db, &self.pairs);
        serde_json::json!(Stored { format: FORMAT, pairs: self.pairs.clone(), signature }).to_string()
    }

    /// Our `seq` in the newest pair.
    pub fn end(&self) -> Option<&str> {
        self.pairs.last().map(|pair| pair.ours.as_str())
    }

    /// Adds a pair. The older that pairs are, the further apart they are kept, and the first always stays.
    pub fn note(&mut self, theirs: String, ours: String) {
        self.pairs.push(Pair { theirs, ours });
        if self.pairs.len() > MOST_PAIRS {
            // A pair outlasts each such draw with the same odds, so those that are left thin out with age.
            self.pairs.remove(1 + crate::process::random::number() as usize % (MOST_PAIRS - 1));
        }
    }

    /// Our `seq` for a reader who brings one of the old server's, if it has reached any pair.
    pub fn cross(&self, since: &str) -> Option<&str> {
        let reader = positions_in(since)?;
        self.pairs.iter().rev().find(|pair| has_reached(&reader, &pair.theirs)).map(|pair| pair.ours.as_str())
    }
}

#[cfg(test)]
mod tests {
    use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

    use super::*;
    use crate::nodes::erlang::{push_binary, push_integer};

    /// The `seq` of a server with a shard for each position.
    fn seq(uuid: &str, positions: &[i64]) -> String {
        let (mut term, node) = (vec![131, 108, 0, 0, 0, positions.len() as u8], b"\x77\x03a@b");
        for (at, position) in positions.iter().enumerate() {
            term.extend([&[104, 3], &node[..], &[108, 0, 0, 0, 2]].concat());
            push_integer(&mut term, (at as i64) << 31);
            push_integer(&mut term, ((at as i64 + 1) << 31) - 1);
            term.extend([106, 104, 3]);
            push_integer(&mut term, *position);
            push_binary(&mut term, uuid.as_bytes());
            term.extend(node);
        }
        term.push(106);
        format!("{}-{}", positions.iter().sum::<i64>(), BASE64_URL_SAFE_NO_PAD.encode(term))
    }

    #[test]
    fn a_reader_takes_the_last_pair_that_it_has_reached_in_every_shard() {
        let mut bridge = Bridge::default();
        bridge.note(seq("abc", &[5, 5]), "first".into());
        bridge.note(seq("abc", &[9, 300]), "second".into());
        let cross = |positions: &[i64]| bridge.cross(&seq("abc", positions));
        assert_eq!(
            [cross(&[5, 5]), cross(&[9, 300]), cross(&[8, 70_000])],
            ["first", "second", "first"].map(Some)
        );
        assert_eq!([cross(&[4, 900]), cross(&[900])], [None, None]);
        assert_eq!(bridge.cross(&seq("xyz", &[900, 900])), None, "those are other files");
        let whole = seq("abc", &[900, 900]);
        assert!((0..whole.len() - 1).all(|cut| bridge.cross(&whole[..cut]).is_none()));
    }

    #[test]
    fn the_first_and_the_newest_pairs_outlast_any_number() {
        let mut bridge = Bridge::default();
        (1..=1000).for_each(|at| bridge.note(seq("abc", &[at]), at.to_string()));
        let identity = Identity { uuid: String::new(), key: [7; 16] };
        let text = bridge.to_json("db", &identity);
        let stored = Bridge::parse(text.as_bytes(), "db", &identity);
        let forged = text.replace("\"ours\":\"1\"", "\"ours\":\"1000\"");
        assert_eq!(Bridge::parse(forged.as_bytes(), "db", &identity), Bridge::default());
        assert_eq!(Bridge::parse(text.as_bytes(), "other", &identity), Bridge::default());
        assert_eq!([stored.cross(&seq("abc", &[1])), stored.end()], [Some("1"), Some("1000")]);
    }
}
