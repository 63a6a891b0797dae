//! The dates of a backup's generations: which are kept, and which one a time means. All are Unix milliseconds, in UTC.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

const DAY: u64 = 24 * 3600 * 1000;
/// The last that can be written with four digits for the year.
const END_OF_TIME: u64 = 253_402_300_799_999;

/// A generation's name, such as `2027-01-02T03:00:00.250Z`.
pub fn date_of(finished: u64) -> String {
    humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(finished.min(END_OF_TIME)))
        .to_string()
}

/// The last moment of a day, a minute, a second or a generation's name.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct AsOf(pub u64);

impl FromStr for AsOf {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<AsOf, Self::Err> {
        let text = text.trim().trim_end_matches('Z');
        let rest =
            "0000-00-00T23:59:59.999".get(text.len()..).filter(|_| matches!(text.len(), 10 | 16 | 19 | 23));
        let time = rest.and_then(|rest| humantime::parse_rfc3339_weak(&format!("{text}{rest}")).ok());
        let since = time.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        Ok(AsOf(
            since
                .ok_or("expected a date or a time in UTC, such as 2027-01-31 or 2027-01-31T14:30")?
                .as_millis() as u64,
        ))
    }
}

/// The newest `last` generations are kept, and the newest of each of the last days, weeks and months that have one.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Keep {
    last: usize,
    daily: usize,
    weekly: usize,
    monthly: usize,
}

impl Default for Keep {
    fn default() -> Keep {
        Keep { last: 7, daily: 7, weekly: 4, monthly: 0 }
    }
}

impl FromStr for Keep {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Keep, Self::Err> {
        const EXPECTED: &str =
            "expected a number from 1 on, or counts such as last=3,daily=7,weekly=4,monthly=6";
        let mut keep = Keep { last: 1, daily: 0, weekly: 0, monthly: 0 };
        for part in text.split(',') {
            let (name, count) = part.split_once('=').unwrap_or(("last", part));
            let field = match name.trim() {
                "last" => &mut keep.last,
                "daily" => &mut keep.daily,
                "weekly" => &mut keep.weekly,
                "monthly" => &mut keep.monthly,
                _ => return Err(EXPECTED),
            };
            *field = count.trim().parse().map_err(|_| EXPECTED)?;
        }
        if keep.last == 0 { Err(EXPECTED) } else { Ok(keep) }
    }
}

impl fmt::Display for Keep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Keep { last, daily, weekly, monthly } = self;
        write!(f, "last={last},daily={daily},weekly={weekly},monthly={monthly}")
    }
}

impl Keep {
    pub fn among(&self, generations: &BTreeSet<u64>) -> BTreeSet<u64> {
        let newest_of_each = |count: usize, period: fn(u64) -> String| {
            let mut periods = BTreeSet::new();
            generations.iter().rev().copied().filter(move |at| periods.insert(period(*at))).take(count)
        };
        newest_of_each(self.last, date_of)
            .chain(newest_of_each(self.daily, |at| (at / DAY).to_string()))
            // A week begins on Monday, and day 0 was a Thursday.
            .chain(newest_of_each(self.weekly, |at| ((at / DAY + 3) / 7).to_string()))
            .chain(newest_of_each(self.monthly, |at| date_of(at)[..7].into()))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(text: &str) -> u64 {
        text.parse::<AsOf>().unwrap().0
    }

    #[test]
    fn a_time_stands_for_its_last_moment() {
        for (text, meant) in [
            ("2027-01-31", "2027-01-31T23:59:59.999Z"),
            ("2027-01-31 14:30", "2027-01-31T14:30:59.999Z"),
            ("2027-01-31T14:30:05Z", "2027-01-31T14:30:05.999Z"),
            ("2027-01-31T14:30:05.250Z", "2027-01-31T14:30:05.250Z"),
        ] {
            assert_eq!(date_of(at(text)), meant);
        }
        for wrong in
            ["", "31.01.2027", "2027-02-30", "2027-01-31T14:30+01:00", "2027-01-31T14:30+01", "2027-01-3é"]
        {
            assert!(wrong.parse::<AsOf>().is_err(), "{wrong}");
        }
    }

    #[test]
    fn a_rule_keeps_the_newest_of_each_period() {
        let twice_a_day = BTreeSet::from_iter((0..140).map(|back| at("2027-03-10T18:00") - back * DAY / 2));
        let kept = |rule: &str| {
            Vec::from_iter(
                rule.parse::<Keep>()
                    .unwrap()
                    .among(&twice_a_day)
                    .into_iter()
                    .map(|at| date_of(at)[5..13].to_string()),
            )
        };
        assert_eq!(kept("2"), ["03-10T06", "03-10T18"]);
        assert_eq!(kept("daily=2, weekly=3"), ["02-28T18", "03-07T18", "03-09T18", "03-10T18"]);
        assert_eq!(kept("monthly=3"), ["01-31T18", "02-28T18", "03-10T18"]);
        assert!(["0", "", "hourly=1", "daily=-1"].iter().all(|rule| rule.parse::<Keep>().is_err()));
    }
}
