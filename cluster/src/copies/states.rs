//! Which copies can be believed, and telling this host's nginx workers so.

mod behind;
mod doubts;
mod handle;
mod publish;
mod routes;

pub(crate) use behind::Behind;
pub(crate) use handle::{Changing, Checked, CopyStates, Problem};
pub(crate) use publish::{Voucher, start};
