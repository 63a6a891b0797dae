//! Each copy's state, the routes that follow from it, and the repair that makes a copy current.

pub(crate) mod repair;
pub(crate) mod states;
pub(crate) mod vouching;
