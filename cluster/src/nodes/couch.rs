//! Talking to CouchDB servers: nodes, the ends of replications, and etcd's JSON gateway.

mod call;
mod contact;
mod endpoint;
mod fence;
mod health;
mod http;
mod in_flight;
mod kind;
mod listing;
mod login;
mod off_limits;
mod own_login;
mod reply;
mod rows;
mod server;
mod settings;
mod transport;

pub use call::{Call, LOGIN_HEADERS};
pub(crate) use contact::Contact;
pub use endpoint::Endpoint;
pub use fence::Fence;
pub(crate) use fence::Token;
pub use health::Health;
pub(crate) use health::Pause;
pub use http::{Http, TlsOptions};
pub(crate) use in_flight::Effect;
pub use kind::Kind;
pub use listing::{ALL_ROWS, Listing};
pub use login::{Login, basic_login, shown_url, split_login};
pub use off_limits::OffLimits;
pub use reply::{Reply, Response, content_length};
pub use rows::{Chunks, MAX_ROW, RowReader};
pub use server::Server;
pub(crate) use settings::Config;
pub use settings::NodeSettings;
pub use transport::{Body, ReplyBody, Sending, Transport, full};
