//! What the nginx module and its sidecar tell each other, beside passing requests on.

/// Where nginx workers tell their sidecar which databases they wrote to. Clients cannot reach it.
pub const WRITTEN_PATH: &str = "/_nginx/written";

/// Where a worker that is to end tells its sidecar so, with its [`WORKER_HEADER`]. Clients cannot reach it.
pub const LEAVING_PATH: &str = "/_nginx/leaving";

/// The header that gives a feed the number of the worker that carries it.
pub const WORKER_HEADER: &str = "x-sectional-worker";

/// The version that the module and the sidecar were each built as.
pub const RELEASE: &str = env!("CARGO_PKG_VERSION");

/// The module adds its [`RELEASE`] under this name to the query of `/_sectional/doctor`.
pub const MODULE_PARAMETER: &str = "module";

/// The limits of the nginx that a request for `/_sectional/doctor` came through.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ModuleFacts {
    /// How many workers take requests.
    pub workers: u64,
    /// The most connections of one worker.
    pub connections: u64,
    /// The most open files of one worker.
    pub files: u64,
    /// The longest request line, in bytes.
    pub longest_uri: u64,
}

impl ModuleFacts {
    /// The parameters that the module adds to the query, each after a `&`.
    pub fn to_query(self) -> String {
        let ModuleFacts { workers, connections, files, longest_uri } = self;
        format!(
            "&{MODULE_PARAMETER}={RELEASE}&workers={workers}&connections={connections}&files={files}&uri={longest_uri}"
        )
    }

    /// Reads them back, given the value of each parameter.
    pub fn from_query<'a>(value: impl Fn(&str) -> Option<&'a str>) -> Option<ModuleFacts> {
        let number = |name| value(name)?.parse().ok();
        Some(ModuleFacts {
            workers: number("workers")?,
            connections: number("connections")?,
            files: number("files")?,
            longest_uri: number("uri")?,
        })
    }

    /// How many feeds the workers can hold. Each takes two connections.
    pub fn feeds(&self) -> u64 {
        self.workers.saturating_mul(self.connections.min(self.files).saturating_sub(SPARE) / 2)
    }

    /// The connections that one worker needs for so many feeds.
    pub fn needed_for(feeds: u64) -> u64 {
        2 * feeds + SPARE
    }
}

/// The connections that a worker needs beside those of feeds.
const SPARE: u64 = 200;
