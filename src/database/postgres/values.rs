//! Reads single values, as PostgreSQL prints them in ISO style and UTC, and as it sends them in binary.

use std::borrow::Cow;

use chrono::NaiveDate;

use crate::schema::MICROS_PER_DAY;

/// PostgreSQL counts from the year 2000.
const EPOCH_DAYS: i64 = 10_957;
pub const EPOCH_MICROS: i64 = EPOCH_DAYS * MICROS_PER_DAY;

const INFINITE_DAYS: i64 = i32::MAX as i64;

pub fn binary_integer(bytes: &[u8]) -> Option<i64> {
    Some(match bytes.len() {
        2 => i16::from_be_bytes(bytes.try_into().ok()?).into(),
        4 => i32::from_be_bytes(bytes.try_into().ok()?).into(),
        _ => i64::from_be_bytes(bytes.try_into().ok()?),
    })
}

pub fn binary_date(bytes: &[u8]) -> Option<i64> {
    match binary_integer(bytes)? {
        days if days.abs() >= INFINITE_DAYS => Some(days.signum() * INFINITE_DAYS),
        days => Some(days + EPOCH_DAYS).filter(|days| *days < INFINITE_DAYS),
    }
}

pub fn binary_timestamp(bytes: &[u8]) -> Option<i64> {
    match binary_integer(bytes)? {
        micros @ (i64::MIN | i64::MAX) => Some(micros.signum() * i64::MAX),
        micros => micros.checked_add(EPOCH_MICROS),
    }
}

/// Its digits are in base 10,000, and the weight is the power of the first. `None` for NaN and the infinities.
pub fn binary_decimal(bytes: &[u8], scale: u8) -> Option<i128> {
    let mut words = bytes.chunks_exact(2).map(|word| i16::from_be_bytes([word[0], word[1]]));
    let weight = i32::from(words.nth(1)?);
    let sign = match words.next()? {
        0 => 1,
        0x4000 => -1,
        _ => return None,
    };
    let mut value = 0i128;
    // The power of ten that one unit of `value` stands for.
    let mut exponent = 4 * (weight + 1) + i32::from(scale);
    for digit in words.skip(1) {
        let taken = exponent.clamp(0, 4) as u32;
        value = value.checked_mul(10i128.pow(taken))? + i128::from(digit / 10i16.pow(4 - taken));
        exponent -= taken as i32;
    }
    if value == 0 {
        Some(0)
    } else {
        value.checked_mul(sign * 10i128.checked_pow(exponent.try_into().ok()?)?)
    }
}

fn infinity(text: &str) -> Option<i64> {
    match text {
        "infinity" => Some(1),
        "-infinity" => Some(-1),
        _ => None,
    }
}

/// `2026-03-01`, or `0044-03-15 BC`.
pub fn printed_date(text: &str) -> Option<i64> {
    infinity(text)
        .map(|sign| sign * INFINITE_DAYS)
        .or_else(|| days_of(text.trim_end_matches(" BC"), text.ends_with(" BC")))
}

fn days_of(date: &str, is_before_christ: bool) -> Option<i64> {
    const DAYS_IN_400_YEARS: i64 = 146_097;
    let mut parts = date.splitn(3, '-');
    let year: i32 = parts.next()?.parse().ok()?;
    let year = if is_before_christ { 1 - year } else { year };
    // PostgreSQL's years reach further than chrono's.
    let date = NaiveDate::from_ymd_opt(year % 400, parts.next()?.parse().ok()?, parts.next()?.parse().ok()?)?;
    Some(i64::from(date.to_epoch_days()) + i64::from(year / 400) * DAYS_IN_400_YEARS)
}

/// `09:30:00.25`, up to `24:00:00`.
pub fn printed_time(text: &str) -> Option<i64> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, "0"));
    let seconds = whole.split(':').try_fold(0, |sum, part| Some(60 * sum + part.parse::<i64>().ok()?))?;
    Some(
        seconds * 1_000_000
            + fraction.parse::<i64>().ok()? * 10i64.pow(6u32.checked_sub(fraction.len() as u32)?),
    )
}

pub fn printed_timestamp(text: &str) -> Option<i64> {
    if let Some(sign) = infinity(text) {
        return Some(sign * i64::MAX);
    }
    let (date, time) = text.trim_end_matches(" BC").trim_end_matches("+00").split_once(' ')?;
    days_of(date, text.ends_with(" BC"))?.checked_mul(MICROS_PER_DAY)?.checked_add(printed_time(time)?)
}

/// `\x00ff`.
pub fn printed_bytes(text: &[u8]) -> Option<Vec<u8>> {
    data_encoding::HEXLOWER.decode(text.strip_prefix(b"\\x")?).ok()
}

/// The elements of `{1,NULL,"a \"b\""}`. `None` for an array of several dimensions, or one that does not count from 1.
pub fn printed_elements(text: &[u8]) -> Option<Vec<Option<Cow<'_, [u8]>>>> {
    let mut rest = text.strip_prefix(b"{")?.strip_suffix(b"}")?;
    let mut elements = Vec::new();
    while let Some(first) = rest.first() {
        let mut end = 0;
        match first {
            b'{' => return None,
            b'"' => {
                let mut element = Vec::new();
                end += 1;
                while *rest.get(end)? != b'"' {
                    end += usize::from(rest[end] == b'\\');
                    element.push(*rest.get(end)?);
                    end += 1;
                }
                end += 1;
                elements.push(Some(element.into()));
            }
            _ => {
                end = memchr::memchr(b',', rest).unwrap_or(rest.len());
                elements.push((&rest[..end] != b"NULL").then(|| rest[..end].into()));
            }
        }
        rest = rest.get(end + 1..).unwrap_or_default();
    }
    Some(elements)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_binary_numeric_is_scaled_whatever_digits_it_leaves_out() {
        let read = |words: &[i16], scale| {
            binary_decimal(&Vec::from_iter(words.iter().flat_map(|word| word.to_be_bytes())), scale)
        };
        assert_eq!(read(&[2, 0, 0x4000, 2, 12, 3400], 2), Some(-1234));
        assert_eq!(read(&[1, 2, 0, 2, 7], 2), Some(70_000_000_000));
        assert_eq!(read(&[1, -2, 0, 6, 100], 6), Some(1));
        assert_eq!(read(&[0, 0, 0, 38], 38), Some(0));
        assert_eq!(read(&[0, 0, 0xC000u16 as i16, 0], 2), None);
    }

    #[test]
    fn an_array_tells_null_from_its_text_and_has_one_dimension() {
        let elements = printed_elements(br#"{a,NULL,"NULL","","{\"x\\,"}"#).unwrap();
        let texts: Vec<_> =
            elements.iter().map(|one| one.as_deref().map(|one| str::from_utf8(one).unwrap())).collect();
        assert_eq!(texts, [Some("a"), None, Some("NULL"), Some(""), Some(r#"{"x\,"#)]);
        assert_eq!(
            [&b"{}"[..], b"{{1},{2}}", b"[0:0]={1}"].map(printed_elements),
            [Some(vec![]), None, None]
        );
    }
}
