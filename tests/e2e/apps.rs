//! What applications need beyond documents and views: the helpers of the tests in the files below.

pub mod config;
pub mod functions;
pub mod known;
pub mod names;
pub mod users;

use sectional_tests::Client;

const CONFIG: &str = "/_node/_local/_config";

/// A client that is no admin. The nodes take its name from a header, so it needs no document in `_users`.
fn user(client: &Client, name: &str) -> Client {
    client.anonymous().with("x-auth-couchdb-username", name)
}
