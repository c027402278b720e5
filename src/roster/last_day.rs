//! A user's `expires`.

use std::fmt;

use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::Offset;

use crate::model::{Checked, Problem, quoted};

const DAY_SECONDS: i64 = 24 * 3600;

/// The last day of someone's access, in UTC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LastDay {
    date: Date,
    /// Days since 1970.
    number: i64,
}

impl Checked for LastDay {
    const PATTERN: &'static str = "^[0-9]{4}-[0-9]{2}-[0-9]{2}$";

    fn parse(text: &str) -> Result<Self, Problem> {
        // Day 1 of the shadow file marks a cut.
        let date = text.parse().ok().filter(|date: &Date| date.year() >= 2000 && date.to_string() == text);
        let start = date.and_then(|date| Offset::UTC.to_timestamp(date.into()).ok());
        let day = date.zip(start).map(|(date, start)| Self { date, number: start.as_second() / DAY_SECONDS });
        day.ok_or_else(|| {
            Problem::new(format!("{} is not a date", quoted(text)), "write the last day of access as 2027-03-31")
        })
    }
}

impl LastDay {
    /// 0 on the day itself, and below that once it has passed.
    pub fn days_left(self, now: Timestamp) -> i64 {
        self.number - now.as_second().div_euclid(DAY_SECONDS)
    }

    /// The first moment without access.
    pub fn end(self) -> Option<Timestamp> {
        Timestamp::from_second((self.number + 1) * DAY_SECONDS).ok()
    }

    pub fn is_after_shadow_field(self, field: &str) -> bool {
        field.parse().is_ok_and(|first_closed: i64| (0..=self.number).contains(&first_closed))
    }

    /// The shadow file names the first day without access.
    pub fn shadow_field(self) -> String {
        (self.number + 1).to_string()
    }
}

impl fmt::Display for LastDay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.date.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_day_counts_until_midnight_in_utc_and_only_a_plain_date_is_one() {
        let day = LastDay::parse("2027-03-31").unwrap();
        let left = ["2027-03-31T23:59:59Z", "2027-04-01T00:00:00Z"].map(|now| day.days_left(now.parse().unwrap()));
        assert_eq!((left, day.shadow_field().as_str()), ([0, -1], "20909"));
        for bad in ["2027-02-30", "31.03.2027", "20270331", "2027-03-31T12:00", "1970-01-01", "never"] {
            assert!(LastDay::parse(bad).is_err(), "{bad}");
        }
    }
}
