//! What operators ask: `status`, `doctor`, `verify`, a node's pause, and the building of indexes.

pub mod doctor;
pub mod indexes;
pub(crate) mod pause;
pub mod status;
pub mod verify;
pub(crate) mod vitals;
