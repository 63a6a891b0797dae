//! Which copies can be believed, and telling this host's nginx workers so.

mod behind;
mod publish;
mod routes;
mod states;

pub(crate) use behind::Behind;
pub(crate) use publish::{Voucher, start};
pub(crate) use states::{Changing, Checked, CopyStates, Problem};
