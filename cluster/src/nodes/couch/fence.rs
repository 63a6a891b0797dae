//! Stopping work that was planned on facts which no longer hold, before it sends another request.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::contact::Contact;
use super::health::Health;
use super::server::Server;
use crate::Fault;

tokio::task_local! {
    static CURRENT: Fence;
}

/// Stands for one fact about a database. Revoking the token breaks every fence that was made from it.
#[derive(Debug, Clone, Default)]
pub(crate) struct Token(Arc<AtomicBool>);

impl Token {
    pub fn revoke(&self) {
        self.0.store(true, Ordering::SeqCst);
    }

    /// Whether some fence or check was made from it, and is still there.
    pub fn is_shared(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }

    pub fn is_revoked(&self) -> bool {
        self.0.load(Ordering::SeqCst)
    }
}

/// What some work relies on: that its database has not changed in some way, and that the nodes which it uses
/// have not been away. The default fence always holds.
#[derive(Clone, Default)]
pub struct Fence {
    token: Option<Token>,
    nodes: Vec<(Arc<Server>, Contact)>,
}

impl Fence {
    pub(crate) fn new(token: &Token) -> Fence {
        Fence { token: Some(token.clone()), nodes: Vec::new() }
    }

    /// A fence that never holds.
    pub(crate) fn fallen() -> Fence {
        Fence::new(&Token(Arc::new(AtomicBool::new(true))))
    }

    /// Makes the fence also rely on the node's current contact.
    pub fn on(self, server: &Arc<Server>) -> Fence {
        match server.health.as_ref().map(Health::contact) {
            Some(contact) => self.during(server, contact),
            None => self,
        }
    }

    pub(crate) fn during(mut self, server: &Arc<Server>, contact: Contact) -> Fence {
        self.nodes.push((server.clone(), contact));
        self
    }

    /// The fence around the running task, for work that it hands to another.
    pub fn current() -> Fence {
        CURRENT.try_with(Fence::clone).unwrap_or_default()
    }

    /// Runs work whose requests fail unsent once the fence no longer holds. Within the work, this fence
    /// replaces any outer fence.
    pub fn around<F: Future>(&self, work: F) -> impl Future<Output = F::Output> + use<F> {
        CURRENT.scope(self.clone(), work)
    }

    /// Whether the database is still as the work expects, and none of the fence's nodes has been away.
    pub fn holds(&self) -> bool {
        self.holds_for(|_| true)
    }

    /// Checks that a request may be sent to `server`. Whether other nodes were away does not matter.
    pub fn allows(&self, server: &Arc<Server>) -> Result<(), Fault> {
        match self.holds_for(|other| Arc::ptr_eq(server, other)) {
            true => Ok(()),
            false => Err(Fence::broken()),
        }
    }

    pub(crate) fn broken() -> Fault {
        Fault::Unreachable("the database or the node has changed meanwhile".into())
    }

    pub(super) fn current_allows(server: &Arc<Server>) -> Result<(), Fault> {
        CURRENT.try_with(|fence| fence.allows(server)).unwrap_or(Ok(()))
    }

    fn holds_for(&self, matters: impl Fn(&Arc<Server>) -> bool) -> bool {
        let was_away = |(server, contact): &(Arc<Server>, Contact)| {
            matters(server) && server.health.as_ref().map(Health::contact) != Some(*contact)
        };
        !self.token.as_ref().is_some_and(Token::is_revoked) && !self.nodes.iter().any(was_away)
    }
}
