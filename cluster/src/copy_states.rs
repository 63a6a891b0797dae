//! Which copies can be believed, and telling this host's nginx workers so.

mod publish;
mod states;

pub(crate) use publish::{Voucher, start};
pub(crate) use states::{Changing, Checked, CopyStates, Problem};
