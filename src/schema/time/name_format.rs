//! Finds the time in a drop's name.

use std::fmt::Write;

use chrono::format::{Item, Parsed, StrftimeItems, parse_and_remainder};
use chrono::{DateTime, Datelike, FixedOffset, NaiveDate, NaiveDateTime};

use super::axis::TimeAxis;
use super::kind::{Time, TimeType};
use crate::base::Result;

/// A strftime format that names at least a year.
#[derive(Debug, Clone)]
pub struct NameFormat {
    text: String,
    items: Vec<Item<'static>>,
}

struct NameMatch<'a> {
    text: &'a str,
    local: NaiveDateTime,
    offset: Option<FixedOffset>,
}

impl NameFormat {
    pub fn new(text: &str) -> Result<Self, String> {
        let invalid = || format!("`{text}` is not a strftime format that gives a date, such as \"%Y-%m-%d\"");
        let items = StrftimeItems::new(text).parse_to_owned().map_err(|_| invalid())?;
        let format = Self { text: text.to_owned(), items };
        let sample =
            DateTime::from_timestamp(1_700_000_000, 0).and_then(|at| format.write(at.fixed_offset()));
        let round_trips = sample.is_none_or(|sample| format.match_start(&sample).is_some());
        if round_trips { Ok(format) } else { Err(invalid()) }
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// The first time in `name`. For integer time it is the digits of the match.
    pub fn find(&self, name: &str, axis: TimeAxis) -> Option<Time> {
        let found = self.search(name)?;
        match (axis.kind, found.offset) {
            (TimeType::Integer, _) if self.text.contains("%s") => Some(found.local.and_utc().timestamp()),
            (TimeType::Integer, _) => found.text.replace(|c: char| !c.is_ascii_digit(), "").parse().ok(),
            (_, Some(offset)) => axis.at(found.local.checked_sub_offset(offset)?.and_utc()),
            (_, None) => axis.at_local(found.local),
        }
    }

    /// A match never starts inside a number, and one that ends inside a number is second best.
    fn search<'a>(&self, name: &'a str) -> Option<NameMatch<'a>> {
        let is_digit = |at: usize| name.as_bytes().get(at).is_some_and(u8::is_ascii_digit);
        let splits_number = |at: usize| at > 0 && is_digit(at - 1) && is_digit(at);
        let starts = name.char_indices().map(|(at, _)| at).filter(|at| !splits_number(*at));
        let matches = starts.filter_map(|at| Some((at, self.match_start(&name[at..])?)));
        matches.min_by_key(|(at, found)| splits_number(at + found.text.len())).map(|(_, found)| found)
    }

    fn match_start<'a>(&self, text: &'a str) -> Option<NameMatch<'a>> {
        let mut parsed = Parsed::new();
        let rest = parse_and_remainder(&mut parsed, text, self.items.iter()).ok()?;
        let text = &text[..text.len() - rest.len()];
        let local = match parsed.timestamp() {
            Some(seconds) => DateTime::from_timestamp(seconds, 0)?.naive_utc(),
            None => complete(&mut parsed)?,
        };
        let offset = parsed.to_fixed_offset().ok().or(parsed.timestamp().and(FixedOffset::east_opt(0)));
        let moment = local.and_local_timezone(offset.or(FixedOffset::east_opt(0))?).single()?;
        // chrono also reads "2026011" as %Y%m%d, and a dash before a year as its sign.
        let has_free_spelling = ["f", "z", "Z", "+"].iter().any(|letter| self.has_specifier(letter));
        let is_exact = self.write(moment).is_some_and(|written| written.eq_ignore_ascii_case(text));
        let is_plausible =
            (1000..=9999).contains(&local.year()) && !(text.starts_with('-') && parsed.timestamp().is_some());
        (is_plausible && (is_exact || has_free_spelling)).then_some(NameMatch { text, local, offset })
    }

    fn has_specifier(&self, letter: &str) -> bool {
        let mut specifiers = self.text.split('%').skip(1);
        specifiers.any(|rest| rest.trim_start_matches(['.', ':', '#', '3', '6', '9']).starts_with(letter))
    }

    /// `None` for a format that can only be read.
    fn write(&self, moment: DateTime<FixedOffset>) -> Option<String> {
        let mut text = String::new();
        write!(text, "{}", moment.format_with_items(self.items.iter())).ok().map(|()| text)
    }
}

/// The first date that a name has as `2026-03-01` or `20260301`. Other numbers rarely pass for a date of these years.
pub fn iso_date_in(name: &str) -> Option<NaiveDate> {
    let is_digit_at = |at: usize| name.as_bytes().get(at).is_some_and(u8::is_ascii_digit);
    let starts = (0..name.len()).filter(|at| is_digit_at(*at) && (*at == 0 || !is_digit_at(at - 1)));
    let date_at = |at: usize| {
        let [month, day] = match (at..).take_while(|at| is_digit_at(*at)).count() {
            4 if name.get(at + 4..at + 5) == Some("-") && name.get(at + 7..at + 8) == Some("-") => [5, 8],
            // A time of day may follow.
            8 | 14 => [4, 6],
            _ => return None,
        };
        let number =
            |from: usize, digits: usize| name.get(at + from..at + from + digits)?.parse::<u32>().ok();
        let year = number(0, 4).filter(|year| (1990..2100).contains(year))?;
        NaiveDate::from_ymd_opt(year.cast_signed(), number(month, 2)?, number(day, 2)?)
    };
    starts.filter_map(date_at).next()
}

/// Takes whatever the format leaves out as the start of the year, month, day or hour.
fn complete(parsed: &mut Parsed) -> Option<NaiveDateTime> {
    if parsed.to_naive_date().is_err() && parsed.day().is_none() {
        parsed.set_day(1).ok()?;
        if parsed.month().is_none() {
            parsed.set_month(1).ok()?;
        }
    }
    if parsed.hour_mod_12().is_none() {
        parsed.set_hour(0).ok()?;
    }
    if parsed.minute().is_none() {
        parsed.set_minute(0).ok()?;
    }
    Some(parsed.to_naive_date().ok()?.and_time(parsed.to_naive_time().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn find(format: &str, name: &str, kind: TimeType) -> Option<String> {
        NameFormat::new(format).unwrap().find(name, TimeAxis::utc(kind)).map(|time| kind.show(time))
    }

    #[test]
    fn the_time_is_found_anywhere_in_the_name() {
        for (format, name, time) in [
            ("%Y-%m-%d", "crm-2026-03-01.parquet", "2026-03-01T00:00:00Z"),
            ("%Y%m%d", "job_1234111_20260301_v2.parquet", "2026-03-01T00:00:00Z"),
            ("%Y%m%d", "20260301120000.parquet", "2026-03-01T00:00:00Z"),
            ("%Y%m%dT%H", "é20260301T07.parquet", "2026-03-01T07:00:00Z"),
            ("%Y-%m", "dt=2026-03", "2026-03-01T00:00:00Z"),
            ("%s", "at-1772323200.parquet", "2026-03-01T00:00:00Z"),
            ("%Y%m%dT%H%M%z", "x-20260301T0100+0100", "2026-03-01T00:00:00Z"),
        ] {
            assert_eq!(find(format, name, TimeType::Timestamp).as_deref(), Some(time), "{name}");
        }
    }

    #[test]
    fn integer_time_is_the_number_in_the_name() {
        assert_eq!(find("batch_%s", "batch_17.parquet", TimeType::Integer).unwrap(), "17");
        assert_eq!(find("%Y-%m-%d", "2026-03-01.parquet", TimeType::Integer).unwrap(), "20260301");
    }

    #[test]
    fn a_near_miss_is_no_time() {
        for name in ["2026011.parquet", "20261301.parquet", "latest.parquet"] {
            assert_eq!(find("%Y%m%d", name, TimeType::Date), None, "{name}");
        }
    }

    #[test]
    fn an_iso_date_is_found_without_a_format() {
        for name in ["2026-03-01.csv", "é_2026-03-01T07.csv", "job_17_20260301.csv", "20260301120000"] {
            assert_eq!(iso_date_in(name), NaiveDate::from_ymd_opt(2026, 3, 1), "{name}");
        }
        for name in
            ["2026-13-01.csv", "2026-03", "120260301.csv", "00000101.csv", "1772323200.csv", "2026-é-01"]
        {
            assert_eq!(iso_date_in(name), None, "{name}");
        }
    }

    #[test]
    fn a_format_must_give_a_date() {
        for format in ["%H:%M", "%m-%d", "daily", "%Q", ""] {
            assert!(NameFormat::new(format).is_err(), "{format}");
        }
    }
}
