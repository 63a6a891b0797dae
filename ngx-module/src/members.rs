//! This worker's verdicts: the logins that may read a database, and so use the entries that its members share.
//!
//! A verdict is a reply to a request whose login nginx passed on unchanged. Its name covers the login, the location and
//! the generations of all that can take the right away, so it holds just as long as an entry of that login would.

use std::cell::RefCell;

/// Verdicts share places by their names. A collision costs one miss.
const PLACES: usize = 1 << 15;

/// What a request would show if it were answered.
#[derive(Clone, Copy)]
pub struct Claim {
    name: u128,
    /// A hash of the request, if it is cached under its own login.
    pub own_request: Option<u64>,
}

#[derive(Clone, Copy, Default)]
struct Verdict {
    name: u128,
    /// The request that gave the verdict. Its reply is stored under its own login, and so it goes on looking there.
    first_request: u64,
    good_through: u64,
}

thread_local! {
    /// It is empty until the first verdict.
    static KNOWN: RefCell<Vec<Verdict>> = const { RefCell::new(Vec::new()) };
}

impl Claim {
    /// The claim of a request at this Unix second.
    pub fn of(name: u128, request: u64, now: u64) -> Claim {
        let known = KNOWN.with_borrow(|known| known.get(name as usize % PLACES).copied());
        let shares = known.is_some_and(|known| {
            known.name == name && now <= known.good_through && known.first_request != request
        });
        Claim { name, own_request: (!shares).then_some(request) }
    }

    /// Keeps the verdict until the end of a Unix second.
    #[cfg_attr(not(nginx_has_cache), allow(dead_code))]
    pub fn grant(self, good_through: u64) {
        KNOWN.with_borrow_mut(|known| {
            known.resize(PLACES, Verdict::default());
            if let Some(place) = known.get_mut(self.name as usize % PLACES) {
                let first_request = self.own_request.unwrap_or(place.first_request);
                *place = Verdict { name: self.name, first_request, good_through };
            }
        });
    }

    /// Ends the verdict, if there is one.
    #[cfg_attr(not(nginx_has_cache), allow(dead_code))]
    pub fn deny(self) {
        KNOWN.with_borrow_mut(|known| {
            if let Some(place) =
                known.get_mut(self.name as usize % PLACES).filter(|place| place.name == self.name)
            {
                place.good_through = 0;
            }
        });
    }
}
