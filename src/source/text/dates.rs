//! Dates and times as people write them. A date such as 01/02/2026 keeps both of its readings.

use std::sync::LazyLock;

use chrono::format::{Item, Parsed, StrftimeItems, parse_and_remainder};
use chrono::{DateTime, FixedOffset, NaiveDate, NaiveTime};

type Formats = LazyLock<Vec<Vec<Item<'static>>>>;

fn compile(formats: &[&'static str]) -> Vec<Vec<Item<'static>>> {
    formats.iter().map(|format| StrftimeItems::new(format).collect()).collect()
}

static YEAR_FIRST: Formats = LazyLock::new(|| compile(&["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d"]));
static MONTH_NAMED: Formats = LazyLock::new(|| compile(&["%d %B %Y", "%d-%B-%Y", "%B %d, %Y", "%B %d %Y"]));
static DAY_FIRST: Formats = LazyLock::new(|| compile(&["%d/%m/%Y", "%d.%m.%Y", "%d-%m-%Y"]));
static MONTH_FIRST: Formats = LazyLock::new(|| compile(&["%m/%d/%Y", "%m.%d.%Y", "%m-%d-%Y"]));
static TIMES: Formats = LazyLock::new(|| compile(&["%I:%M:%S%.f %p", "%I:%M %p", "%H:%M:%S%.f", "%H:%M"]));

#[derive(Debug, Clone, Copy)]
pub struct Moment {
    /// Read with the day first, and with the month first.
    pub dates: [Option<NaiveDate>; 2],
    pub time: Option<NaiveTime>,
    pub offset: Option<FixedOffset>,
    /// Whether `csv.date_format` read it.
    pub is_configured: bool,
}

fn first_match<'a, T>(
    text: &'a str,
    formats: &[Vec<Item>],
    finish: impl Fn(&Parsed) -> Option<T>,
) -> Option<(T, &'a str)> {
    formats.iter().find_map(|format| {
        let mut parsed = Parsed::new();
        let rest = parse_and_remainder(&mut parsed, text, format.iter()).ok()?;
        Some((finish(&parsed)?, rest))
    })
}

/// A year of fewer than four digits could be in any century, or be the day.
fn date<'a>(text: &'a str, formats: &[Vec<Item>], year_is_first: bool) -> Option<(NaiveDate, &'a str)> {
    let (date, rest) = first_match(text, formats, |parsed| parsed.to_naive_date().ok())?;
    let date_text = &text.as_bytes()[..text.len() - rest.len()];
    let year = if year_is_first { date_text.first_chunk::<4>() } else { date_text.last_chunk() };
    year?.iter().all(u8::is_ascii_digit).then_some((date, rest))
}

impl Moment {
    pub fn read(text: &str, configured: &[Vec<Item>]) -> Option<Self> {
        let whole = |parsed: &Parsed| {
            let (time, offset) = (parsed.to_naive_time().ok(), parsed.to_fixed_offset().ok());
            Some(Self { dates: [Some(parsed.to_naive_date().ok()?); 2], time, offset, is_configured: true })
        };
        if let Some((moment, rest)) = first_match(text, configured, whole) {
            return moment.followed_by(rest);
        }
        let readings = match date(text, &YEAR_FIRST, true).or_else(|| date(text, &MONTH_NAMED, false)) {
            // A date that the configured format cannot read must not be read the other way round.
            only if only.is_some() || !configured.is_empty() => [only; 2],
            _ => [date(text, &DAY_FIRST, false), date(text, &MONTH_FIRST, false)],
        };
        let dates = readings.map(|reading| reading.map(|(date, _)| date));
        Self { dates, time: None, offset: None, is_configured: false }
            .followed_by(readings[0].or(readings[1])?.1)
    }

    fn followed_by(self, rest: &str) -> Option<Self> {
        if rest.is_empty() {
            return Some(self);
        }
        let rest = rest.trim_start_matches(',').strip_prefix(['T', 't', ' '])?;
        let (time, zone) = first_match(rest, &TIMES, |parsed| parsed.to_naive_time().ok())?;
        let offset = match zone.trim() {
            "" => None,
            "UTC" | "GMT" => FixedOffset::east_opt(0),
            offset => Some(
                *DateTime::parse_from_str(&format!("1970-01-01 0:0 {offset}"), "%F %H:%M %#z").ok()?.offset(),
            ),
        };
        Some(Self { time: Some(time), offset, ..self })
    }
}
