//! Sending a read that is slower than usual to a second copy too.

use std::future::pending;
use std::time::Duration;

use hyper::Method;
use sectional_cluster::copy::Copy;
use sectional_core::route::{DbOp, Route};
use tokio::time::sleep;

/// When a request's reads go to a second copy.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Hedge {
    /// The request writes, or its answer is valid for one copy only.
    #[default]
    Never,
    /// The request is a query, which may have good reason to be slow. A second copy is asked only if the
    /// first one's node has stalled.
    WhenStalled,
    /// The request reads one document, which takes about as long as any other. A second copy is asked once
    /// the read is slower than is usual for its node.
    WhenSlow,
}

impl Hedge {
    pub fn of(route: &Route, method: &Method) -> Hedge {
        match route {
            Route::Db(_, DbOp::Doc { attachment: None, .. }) if method.is_safe() => Hedge::WhenSlow,
            Route::Db(
                _,
                DbOp::Doc { .. } | DbOp::Root | DbOp::Setting(_) | DbOp::Function { writes: false, .. },
            ) if method.is_safe() => Hedge::WhenStalled,
            Route::Db(_, DbOp::Rows { .. } | DbOp::Find { .. } | DbOp::List { .. } | DbOp::BulkGet) => {
                Hedge::WhenStalled
            }
            _ => Hedge::Never,
        }
    }

    /// Returns when a read that was just sent to `copy` should go to another too.
    pub async fn is_due(self, copy: &Copy) {
        let Some(health) = copy.health() else { return pending().await };
        tokio::select! {
            biased;
            () = health.stalled(), if self != Hedge::Never => {}
            () = sleep(Duration::from_millis(health.read_pace.limit())), if self == Hedge::WhenSlow => {}
            else => pending().await,
        }
    }
}
