//! Numbers as people write them, read digit by digit so that none is lost.

/// Beside the point or comma that is not the decimal mark, these may group thousands.
const GROUPERS: [char; 5] = [' ', '\u{a0}', '\u{202f}', '\'', '’'];

#[derive(Debug)]
pub struct Number<'a> {
    is_negative: bool,
    /// With any marks between its thousands.
    whole: &'a str,
    pub fraction: &'a str,
    pub exponent: Option<i32>,
    pub is_grouped: bool,
    /// Written like a code, as 007 or +4930123.
    pub is_padded: bool,
}

impl<'a> Number<'a> {
    pub fn read(text: &'a str, decimal: u8) -> Option<Self> {
        let unsigned = text.strip_prefix(['-', '+', '−']).unwrap_or(text);
        let (digits, exponent) = match unsigned.split_once(['e', 'E']) {
            Some((digits, exponent)) => (digits, Some(exponent.parse().ok()?)),
            None => (unsigned, None),
        };
        let (whole, fraction) = digits.split_once(char::from(decimal)).unwrap_or((digits, ""));
        let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
        let grouper = whole.chars().find(|character| !character.is_ascii_digit());
        let is_well_grouped = |mark: char| {
            let fits = |(at, group): (usize, &str)| {
                is_digits(group) && (group.len() == 3 || (at == 0 && (1..3).contains(&group.len())))
            };
            (GROUPERS.contains(&mark) || mark == '.' || mark == ',')
                && !whole.starts_with('0')
                && whole.split(mark).enumerate().all(fits)
        };
        let is_number =
            is_digits(fraction) && whole.len() + fraction.len() > 0 && grouper.is_none_or(is_well_grouped);
        is_number.then(|| Self {
            is_negative: text.starts_with(['-', '−']),
            whole,
            fraction,
            exponent,
            is_grouped: grouper.is_some(),
            // 12e3 is likelier a code than a number.
            is_padded: (whole.len() > 1 && whole.starts_with('0'))
                || text.starts_with('+')
                || (exponent.is_some() && !unsigned.contains(['.', ',', '+', '-'])),
        })
    }

    fn digits(&self) -> impl Iterator<Item = u8> {
        self.whole.bytes().filter(u8::is_ascii_digit).chain(self.fraction.bytes()).map(|digit| digit - b'0')
    }

    pub fn whole_digits(&self) -> usize {
        self.digits().count() - self.fraction.len()
    }

    pub fn significant_digits(&self) -> usize {
        self.digits().skip_while(|digit| *digit == 0).count()
    }

    /// The number times ten to the `scale`, if that is whole and fits. A spreadsheet shortens long numbers to
    /// the like of 1.23457E+15, so an exponent may not supply digits.
    pub fn scaled(&self, scale: i8) -> Option<i128> {
        let exponent = i64::from(self.exponent.unwrap_or(0));
        let shift = i64::from(scale) + exponent - self.fraction.len() as i64;
        let kept = self.digits().count().saturating_sub(shift.min(0).unsigned_abs() as usize);
        if exponent > self.fraction.len() as i64 || self.digits().skip(kept).any(|digit| digit != 0) {
            return None;
        }
        let add = |sum: i128, digit| sum.checked_mul(10)?.checked_add(i128::from(digit));
        let size = self
            .digits()
            .take(kept)
            .try_fold(0, add)?
            .checked_mul(10i128.checked_pow(shift.max(0) as u32)?)?;
        Some(if self.is_negative { -size } else { size })
    }

    /// As Rust reads a float.
    pub fn plain(&self) -> String {
        let whole: String = self.whole.chars().filter(char::is_ascii_digit).collect();
        let sign = if self.is_negative { "-" } else { "" };
        format!("{sign}0{whole}.{}e{}", self.fraction, self.exponent.unwrap_or(0))
    }
}

pub fn is_non_finite(text: &str) -> bool {
    ["nan", "inf", "infinity"]
        .iter()
        .any(|word| text.trim_start_matches(['+', '-']).eq_ignore_ascii_case(word))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_keeps_every_digit_or_is_refused() {
        let cents = |text, decimal| Number::read(text, decimal).and_then(|number| number.scaled(2));
        assert_eq!(cents("12345678901234567890.12", b'.'), Some(1_234_567_890_123_456_789_012));
        assert_eq!(cents("-1.234,5", b','), Some(-123_450));
        assert_eq!(cents("1\u{a0}234,500", b','), Some(123_450));
        assert_eq!(cents("1.5e-1", b'.'), Some(15));
        for text in ["0.125", "1,23", "12,34.5", "1.2.3", "1.23457E+15", "-", ".", "1e-2147483648", "€5"] {
            assert_eq!(cents(text, b'.'), None, "{text}");
        }
    }
}
