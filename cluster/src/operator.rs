//! What operators ask: `status`, `doctor`, `verify` and a node's pause.

pub mod doctor;
pub(crate) mod pause;
pub mod status;
pub mod verify;
