//! The map's one store, a file or etcd, and how a change to it reaches every proxy.

mod etcd;
mod file;
mod follow;
mod maps;
mod roster;
mod store;

pub use etcd::{Etcd, EtcdMember, EtcdOptions};
pub(crate) use file::MapFile;
pub use file::{read_map, write_atomically};
pub(crate) use follow::start;
pub(crate) use maps::{Maps, POLL, first_map};
pub use roster::ProxyStatus;
pub(crate) use store::{Proxy, Revision, StoreError};
