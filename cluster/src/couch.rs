//! Talking to CouchDB servers: nodes, the ends of replications, and etcd's JSON gateway.

mod endpoint;
mod fence;
mod health;
mod http;
mod in_flight;
mod kind;
mod login;
mod reply;
mod rows;
mod server;
mod transport;

pub use endpoint::{Call, Endpoint, LOGIN_HEADERS};
pub use fence::Fence;
pub(crate) use fence::Token;
pub use health::Health;
pub(crate) use health::Presence;
pub use http::{Http, TlsOptions};
pub(crate) use in_flight::Effect;
pub use kind::Kind;
pub use login::{Login, basic_login, shown_url, split_login};
pub use reply::{Reply, Response};
pub use rows::{MAX_ROW, RowReader};
pub use server::Server;
pub use transport::{Body, ReplyBody, Sending, Transport, full};

/// Lists a database's design documents on every kind of node.
pub(crate) const DESIGN_DOCS: &str = "/_all_docs?startkey=%22_design%2F%22&endkey=%22_design0%22";
