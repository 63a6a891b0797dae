//! What the members of a database share: its feed, its documents and its info, read once for all of them.
//!
//! Shared reads use the sidecar's own login, so each needs a [`Member`], which only a node's verdict gives. What is
//! remembered carries a stamp from before it was read, and is used while that stamp holds.

pub mod checkpoints;
pub mod documents;
pub mod filter;
pub mod info;
pub mod latest;
pub mod rules;
mod selector;
pub mod verdicts;
mod window;
pub mod windows;

pub use verdicts::Member;

/// All that is remembered. Each part has a budget, and losing any of it costs only time.
#[derive(Default)]
pub struct Memory {
    checkpoints: checkpoints::Checkpoints,
    documents: documents::Documents,
    infos: info::Infos,
    rules: rules::Rules,
    verdicts: verdicts::Verdicts,
    windows: windows::Windows,
}
