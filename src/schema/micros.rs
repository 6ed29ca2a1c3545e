//! Times and durations as microseconds, which is how Delta counts them.

use arrow::datatypes::TimeUnit;

pub const MICROS_PER_DAY: i64 = 86_400_000_000;

/// Finer ticks are cut towards the past. `None` if they overflow.
pub fn in_microseconds(ticks: i64, unit: TimeUnit) -> Option<i64> {
    match unit {
        TimeUnit::Second => ticks.checked_mul(1_000_000),
        TimeUnit::Millisecond => ticks.checked_mul(1_000),
        TimeUnit::Microsecond => Some(ticks),
        TimeUnit::Nanosecond => Some(ticks.div_euclid(1_000)),
    }
}

/// `HH:MM:SS[.ffffff]`. PostgreSQL and DuckDB have 24:00:00 too.
pub fn time_of_day(micros: i64) -> Option<String> {
    let (seconds, fraction) = (micros / 1_000_000, micros % 1_000_000);
    let whole = format!("{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    (0..=MICROS_PER_DAY)
        .contains(&micros)
        .then(|| if fraction == 0 { whole } else { format!("{whole}.{fraction:06}") })
}
