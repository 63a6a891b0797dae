//! Reading a whole listing by id from a node that may cap its replies by `query_limit`.
//!
//! A node silently caps a query without a limit, and refuses one whose limit is over the cap. So
//! every listing names a limit, and no reply can be cut short unnoticed.

use std::collections::BTreeSet;

use sectional_core::uri;

use super::endpoint::Endpoint;
use super::rows::RowReader;
use crate::Fault;
use crate::nodes::json;

/// The limit that stands for all rows. CouchDB 3.3 takes the next higher number for no limit at all.
pub const ALL_ROWS: u64 = (1 << 28) - 1;

/// The names of databases in one page.
const NAMES: u64 = 500;

/// Where the next page of a listing begins, and how long it may be.
struct Pager {
    at: Endpoint,
    /// The path, and the query so far with a `?` or `&` at its end.
    route: String,
    start: Option<String>,
    /// The most rows in a page. It is `None` for PouchDB, which has no cap and is sent no limit.
    limit: Option<u64>,
}

impl Pager {
    fn new(at: &Endpoint, route: &str, start: Option<&str>) -> Pager {
        let route = format!("{route}{}", if route.contains('?') { '&' } else { '?' });
        let limit = at.kind().is_modern().then_some(ALL_ROWS);
        Pager { at: at.clone(), route, start: start.map(String::from), limit }
    }

    async fn open(&mut self) -> Result<super::Response, Fault> {
        loop {
            let start = self.start.as_ref().map(|id| format!("startkey={}", uri::encode(&json::quote(id))));
            let limit = self.limit.map(|limit| format!("limit={limit}"));
            let query = Vec::from_iter(start.into_iter().chain(limit)).join("&");
            match self.at.get(&format!("{}{query}", self.route)).open().await {
                Err(fault) if fault.row_limit().is_some_and(|cap| cap > 0 && Some(cap) < self.limit) => {
                    self.limit = fault.row_limit()
                }
                other => return other,
            }
        }
    }

    /// Moves the start past a page of `count` rows that ended at `last`. Returns whether more rows may
    /// follow.
    fn turn(&mut self, count: u64, last: &str) -> bool {
        // No id sorts between `last` and `last` plus a NUL, so no row is skipped, even if `last` has gone.
        self.start = Some(format!("{last}\0"));
        self.limit.is_some_and(|limit| count >= limit)
    }
}

/// The rows of `_all_docs` or `_local_docs`, over as many requests as it takes.
pub struct Listing {
    pager: Pager,
    page: RowReader,
    count: u64,
    last: String,
}

impl Listing {
    /// Moves to the next row. `false` means that all have been read.
    pub async fn advance(&mut self) -> Result<bool, Fault> {
        while !self.page.advance().await? {
            if !self.pager.turn(std::mem::take(&mut self.count), &self.last) {
                return Ok(false);
            }
            self.page = RowReader::open(Box::pin(self.pager.open().await?.into_stream())).await?;
        }
        self.count += 1;
        if Some(self.count) >= self.pager.limit {
            self.last = json::text_field(self.page.row(), "id").unwrap_or_default().into();
        }
        Ok(true)
    }

    /// The row that the listing stands at.
    pub fn row(&self) -> &[u8] {
        self.page.row()
    }
}

/// The names of a server's databases, a page at a time.
pub(crate) struct DatabasePages(Option<Pager>);

impl DatabasePages {
    pub async fn next(&mut self) -> Result<Option<Vec<String>>, Fault> {
        let Some(pager) = &mut self.0 else { return Ok(None) };
        let page: Vec<String> =
            serde_json::from_slice(&pager.open().await?.read().await?.body).map_err(Fault::garbage)?;
        if !page.last().is_some_and(|last| pager.turn(page.len() as u64, last)) {
            self.0 = None;
        }
        Ok(Some(page))
    }
}

impl Endpoint {
    /// Begins a listing at the id `start`. `route` may have a query, without a start or a limit.
    pub async fn listing(&self, route: &str, start: Option<&str>) -> Result<Listing, Fault> {
        let mut pager = Pager::new(self, route, start);
        let page = RowReader::open(Box::pin(pager.open().await?.into_stream())).await?;
        Ok(Listing { pager, page, count: 0, last: String::new() })
    }

    /// Lists the live design documents, in a way that every kind of node has.
    pub async fn design_listing(&self, include_docs: bool) -> Result<Listing, Fault> {
        let route = format!("/_all_docs?endkey=%22_design0%22&include_docs={include_docs}");
        self.listing(&route, Some("_design/")).await
    }

    pub(crate) fn database_pages(&self) -> DatabasePages {
        let pager = Pager::new(self, "/_all_dbs", None);
        DatabasePages(Some(Pager { limit: pager.limit.map(|_| NAMES), ..pager }))
    }

    /// The names of all databases on this server.
    pub async fn all_databases(&self) -> Result<BTreeSet<String>, Fault> {
        let (mut pages, mut names) =
            (DatabasePages(Some(Pager::new(self, "/_all_dbs", None))), BTreeSet::new());
        while let Some(page) = pages.next().await? {
            names.extend(page);
        }
        Ok(names)
    }
}
