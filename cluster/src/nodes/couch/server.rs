//! A server, and what ends a wait for it.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use super::health::Health;
use super::http::Http;
use super::in_flight::InFlight;
use crate::Fault;
use crate::nodes::generations::Generations;
use crate::process::locks::Locks;

/// How long a patient call goes on waiting after its node was found down.
const PATIENT_WAIT: Duration = Duration::from_secs(10);

/// A server, and what we know of its health.
pub struct Server {
    pub(super) http: Http,
    /// Scheme, authority and any path prefix. It holds no login.
    pub url: String,
    /// The server's health. Only nodes of the map are probed, so other servers have `None`.
    pub health: Option<Health>,
    pub(crate) in_flight: InFlight,
    /// Named locks for work on this server that must not run twice at once.
    pub(crate) turns: Locks<String>,
    /// Told of every write to the server.
    pub(super) generations: Arc<Generations>,
}

impl Server {
    /// A server of which nothing is cached. `health` is `None` unless it is a node of the map.
    pub fn new(http: Http, url: String, health: Option<Health>) -> Arc<Server> {
        Server::cached(http, url, health, Arc::default())
    }

    pub(crate) fn cached(
        http: Http,
        url: String,
        health: Option<Health>,
        generations: Arc<Generations>,
    ) -> Arc<Server> {
        Arc::new(Server {
            http,
            url,
            health,
            in_flight: InFlight::default(),
            turns: Locks::default(),
            generations,
        })
    }

    /// Takes the fault of a request that had the sidecar's own login. If the login was refused, the password
    /// is held back, so that the node does not lock the account.
    pub(crate) fn note_own_fault(&self, fault: &Fault) {
        if let (Some(health), Fault::Refused(refusal)) = (&self.health, fault)
            && fault.is_failed_login()
            && health.own_login.note_refusal(refusal)
        {
            tracing::error!(
                url = self.url,
                reason = ?refusal.reason,
                "a node refuses the sidecar's password, so its copies are not used; see SECTIONAL_COUCH_USER and SECTIONAL_COUCH_PASSWORD"
            );
        }
    }
}

/// What ends a wait for one server: the timeout, or the server's going down.
pub(super) struct Watch {
    pub server: Arc<Server>,
    pub timeout: Duration,
    pub patient: bool,
}

impl Watch {
    pub async fn bound<T>(&self, work: impl Future<Output = Result<T, Fault>>) -> Result<T, Fault> {
        let health = self.server.health.as_ref();
        let gone = async {
            let Some(health) = health else { return pending().await };
            loop {
                health.gone().await;
                if self.patient {
                    tokio::time::sleep(PATIENT_WAIT).await;
                }
                if health.is_down() || !self.patient {
                    return;
                }
            }
        };
        tokio::select! {
            biased;
            result = work => result.inspect(|_| health.into_iter().for_each(|health| health.heard())),
            () = gone => Err(Fault::Lost("the node went down".into())),
            () = async { tokio::time::sleep(self.timeout).await } => Err(Fault::Timeout),
        }
    }
}
