//! Which release of ICU a merge compares by, and what it may then be given.
//!
//! It is the nodes' own, if they all have one and that can be loaded. Otherwise another stands in for it, and
//! only sorts the characters on which all those releases are known to agree.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use parking_lot::Mutex;
use sectional_cluster::doctor::Finding;
use sectional_cluster::{Topology, json};
use sectional_core::Refusal;
use sectional_icu::{Agreed, Library};

use super::Collation;
use super::icu::Icu;

/// The releases of a cluster's nodes. `None` stands for a node that does not tell its own.
type Releases = BTreeSet<Option<u32>>;

/// How the strings of a cluster's views are compared.
pub struct Strings {
    /// `None` if this host has no ICU at all.
    icu: Option<Icu>,
    nodes: Releases,
    /// The characters that `icu` may sort, unless it is the nodes' own.
    agreed: Option<Agreed>,
}

impl Strings {
    /// Compares by `library` on behalf of nodes with these releases.
    pub fn new(library: Option<Library>, nodes: Releases) -> Strings {
        let icu = library.and_then(|library| Icu::of(&library).ok());
        let ours = icu.as_ref().map(|icu| icu.release);
        let is_theirs = ours.is_some() && nodes.iter().eq([&ours]);
        let agreed = (!is_theirs).then(|| {
            // A node that does not tell may have any release that is supported.
            let span = |release: &Option<u32>| release.map_or(Agreed::RELEASES, |release| release..=release);
            let spans = Vec::from_iter(nodes.iter().chain([&ours]).map(span));
            let oldest = spans.iter().map(|span| *span.start()).min().unwrap_or(0);
            Agreed::between(oldest, spans.iter().map(|span| *span.end()).max().unwrap_or(0))
        });
        Strings { icu, nodes, agreed }
    }

    #[inline]
    pub(super) fn icu(&self) -> Option<&Icu> {
        self.icu.as_ref()
    }

    /// Names the releases on both sides.
    pub(super) fn describe(&self) -> String {
        let name = |release: &Option<u32>| {
            release.map_or("an unknown release of ICU".into(), |release| format!("ICU {release}"))
        };
        let ours = self.icu.as_ref().map_or("no ICU".into(), |icu| name(&Some(icu.release)));
        let theirs = Vec::from_iter(self.nodes.iter().map(name)).join(" and ");
        format!("The nodes sort with {theirs}, and the sidecar has {ours}.")
    }

    /// Fails if the nodes may put a key in another place than this does.
    #[inline]
    pub(super) fn check(&self, key: &[u8]) -> Result<(), Refusal> {
        match &self.agreed {
            None => Ok(()),
            Some(_) if self.icu.is_some() && key.is_ascii() && !key.contains(&b'\\') => Ok(()),
            Some(agreed) => self.check_strings(key, agreed),
        }
    }

    fn check_strings(&self, mut key: &[u8], agreed: &Agreed) -> Result<(), Refusal> {
        while let Some(start) = memchr::memchr(b'"', key) {
            let end = json::string_end(key, start).unwrap_or(key.len());
            // Text that is not Unicode counts as a character that no list has.
            let text = json::text(&key[start..end]).unwrap_or("\u{10ffff}".into());
            if let Some(letter) = text.chars().find(|letter| self.icu.is_none() || !agreed.has(*letter)) {
                let (releases, code) = (self.describe(), letter as u32);
                let reason = format!(
                    "{releases} A key has U+{code:04X}, which they may sort differently, so the shards' rows cannot be merged. See `sectional doctor`."
                );
                return Err(Refusal::new(500, "collation_mismatch", reason));
            }
            key = &key[end..];
        }
        Ok(())
    }

    /// What an operator should do, unless this is the nodes' own release.
    pub(crate) fn finding(&self) -> Option<Finding> {
        self.agreed.as_ref()?;
        let remedy = match Vec::from_iter(&self.nodes)[..] {
            [] => return None,
            [Some(release)] => format!("Install ICU {release} on this host (on Debian, the package libicu{release}), or name a directory that has libicui18n.so.{release} with --icu. Then restart the sidecar."),
            _ if self.nodes.contains(&None) => "Let the sidecar's login read /_node/_local/_versions on every node.".into(),
            _ => "Give all nodes builds of CouchDB with the same ICU, and rebuild the views of those that change.".into(),
        };
        let problem = format!(
            "{} Views and _find fail on keys with characters that these may sort differently.",
            self.describe()
        );
        Some(Finding::of_proxy(problem, remedy))
    }
}

/// The choices that have been made. Each lasts as long as the process, as its library does.
pub(crate) struct Choices {
    /// Where libraries are looked for before the system's directories.
    dir: Option<PathBuf>,
    made: Mutex<BTreeMap<Releases, &'static Strings>>,
}

impl Choices {
    pub fn new(dir: Option<PathBuf>) -> Choices {
        Choices { dir, made: Mutex::default() }
    }

    fn library(&self, nodes: &Releases) -> Option<Library> {
        let dir = self.dir.as_deref();
        let theirs = nodes.first().filter(|_| nodes.len() == 1).copied().flatten();
        let own = theirs
            .and_then(|release| Library::load(dir, release).or_else(|_| Library::load(None, release)).ok());
        own.or_else(|| Library::newest(None)).or_else(|| Library::newest(dir))
    }

    /// The choice for the nodes as they are now, unless they do not sort by ICU.
    pub fn strings(&self, topology: &Topology) -> Option<&'static Strings> {
        let all = || topology.servers.values().flat_map(|server| &server.health);
        if all().any(|health| health.kind().is_some_and(|kind| !kind.collates_by_icu())) {
            return None;
        }
        // A node that has never been up gives no rows, and tells its release before it does.
        let nodes = Releases::from_iter(
            all().filter(|health| health.icu().is_some() || !health.is_down()).map(|health| health.icu()),
        );
        let mut made = self.made.lock();
        Some(made.entry(nodes).or_insert_with_key(|nodes| {
            Box::leak(Box::new(Strings::new(self.library(nodes), nodes.clone())))
        }))
    }

    /// The collation of a view. `raw` is its `"collation": "raw"` option, which only CouchDB obeys.
    pub fn collation(&self, topology: &Topology, raw: bool) -> Collation {
        match self.strings(topology) {
            None => Collation::CodePoints,
            Some(_) if raw => Collation::Raw,
            Some(strings) => Collation::Icu(strings),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_nodes_own_release_sorts_every_key() {
        let ours = Library::newest(None).expect("the system's ICU");
        let (own, other) = (Some(ours.release()), Some(60));
        let passes = |library, nodes: &[Option<u32>]| {
            let strings = Strings::new(library, nodes.iter().copied().collect());
            let keys = [
                "[1,null]",
                r#""O'Brien\n""#,
                r#"["Müller","Йорк"]"#,
                r#"{"a":"\ud83e\udee0"}"#,
                "\"\u{10fffd}\"",
            ];
            (keys.map(|key| strings.check(key.as_bytes()).is_ok()), strings.finding().is_none())
        };
        assert_eq!(passes(Some(ours), &[own]), ([true; 5], true));
        for nodes in [&[other][..], &[own, other], &[None]] {
            assert_eq!(passes(Some(ours), nodes), ([true, true, true, false, false], false), "{nodes:?}");
        }
        assert_eq!(passes(Some(ours), &[Some(99)]), ([true, true, false, false, false], false));
        assert_eq!(passes(None, &[own]), ([true, false, false, false, false], false));
    }

    #[test]
    fn a_refusal_names_both_releases() {
        let ours = Library::newest(None).expect("the system's ICU");
        let reason =
            Strings::new(Some(ours), [Some(99)].into()).check("\"’\"".as_bytes()).unwrap_err().reason;
        for part in ["ICU 99", &format!("ICU {}", ours.release()), "U+2019"] {
            assert!(reason.contains(part), "{reason}");
        }
    }
}
