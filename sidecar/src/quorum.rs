//! Quorums, whose decisions are in [`sectional_cluster::write_quorum`].

pub use sectional_cluster::copy::Leaf;
pub use sectional_cluster::write_quorum::*;
