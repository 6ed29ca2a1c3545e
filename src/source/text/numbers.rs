//! Numbers as people write them, read digit by digit so that none is lost.

/// Beside the point or comma that is not the decimal mark, these may group thousands.
const GROUPERS: [char; 5] = [' ', '\u{a0}', '\u{202f}', '\'', '’'];

/// Every whole number below this is a double, and beyond it only some are.
const EXACT_DOUBLES: i128 = 1 << f64::MANTISSA_DIGITS;

/// The usual number: at most 17 characters, with no zeros before them and nothing but a minus and a decimal mark.
#[derive(Clone, Copy)]
pub struct PlainNumber {
    /// Its digits, as a whole number.
    pub value: i64,
    pub whole_digits: usize,
    pub places: usize,
}

impl PlainNumber {
    #[inline(always)]
    pub fn read(text: &str, decimal: u8) -> Option<Self> {
        let digits = text.as_bytes().strip_prefix(b"-").unwrap_or(text.as_bytes());
        let (mut value, mut whole_digits) = (0, digits.len());
        // From 16 digits on, a fraction of zero can be a float's.
        if digits.is_empty() || digits.len() > 17 {
            return None;
        }
        for (at, byte) in digits.iter().enumerate() {
            match byte.wrapping_sub(b'0') {
                digit @ ..10 => value = value * 10 + i64::from(digit),
                _ if *byte == decimal && whole_digits == digits.len() && at > 0 => whole_digits = at,
                _ => return None,
            }
        }
        let value = if digits.len() < text.len() { -value } else { value };
        let places = (digits.len() - whole_digits).saturating_sub(1);
        (digits[0] != b'0' || whole_digits == 1).then_some(Self { value, whole_digits, places })
    }
}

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
    exponent_style: ExponentStyle,
}

/// Who writes an exponent this way, which says whether they round.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum ExponentStyle {
    /// `1.23E+08`, with as many digits as fit the cell.
    Spreadsheet,
    /// `1.23457e+08`, usually with six digits.
    Printf,
    /// `8.0E7`, with all the digits of a double.
    Java,
    /// A JSON number.
    Bare,
}

impl<'a> Number<'a> {
    /// A number that a program wrote as one.
    pub fn read_bare(text: &'a str) -> Option<Self> {
        Self::read(text, b'.').map(|number| Self {
            is_padded: false,
            exponent_style: ExponentStyle::Bare,
            ..number
        })
    }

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
            exponent_style: match unsigned.as_bytes()[digits.len()..] {
                [b'E', b'+', _, _] => ExponentStyle::Spreadsheet,
                [_, b'+', ..] => ExponentStyle::Printf,
                _ => ExponentStyle::Java,
            },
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

    /// How many digits it has before the point, once its exponent is applied.
    pub fn magnitude(&self) -> i64 {
        self.significant_digits() as i64 - self.fraction.len() as i64 + i64::from(self.exponent.unwrap_or(0))
    }

    /// Whether it looks like a longer number whose last digits a spreadsheet or a float has lost.
    pub fn is_rounded(&self) -> bool {
        let is_beyond_doubles = || self.scaled(0).is_none_or(|whole| whole.abs() >= EXACT_DOUBLES);
        let Some(exponent) = self.exponent else {
            let is_a_double = |whole: i128| {
                whole as f64 as i128 == whole || (whole as f64).to_string() == whole.to_string()
            };
            return self.fraction == "0"
                && self.scaled(0).is_some_and(|whole| whole.abs() >= EXACT_DOUBLES && is_a_double(whole));
        };
        let (written, magnitude) = (self.significant_digits(), self.magnitude());
        let adds_zeros = i64::from(exponent) > self.fraction.len() as i64 && written > 0;
        match self.exponent_style {
            _ if magnitude > 15 && (15..=17).contains(&written) => adds_zeros || is_beyond_doubles(),
            _ if !adds_zeros => false,
            ExponentStyle::Spreadsheet => magnitude > 11 || written > 2,
            ExponentStyle::Printf => magnitude > 11 || self.fraction.trim_end_matches('0').len() > 4,
            ExponentStyle::Java => magnitude > 15,
            ExponentStyle::Bare => false,
        }
    }

    /// Whether it is rounded, and likelier an identifier than a round amount or a measurement.
    pub fn is_cut_identifier(&self) -> bool {
        let zeros = self.fraction.len() - self.fraction.trim_end_matches('0').len();
        self.is_rounded() && (8..=21).contains(&self.magnitude()) && self.significant_digits() - zeros > 2
    }

    /// The number times ten to the `scale`, if that is whole and fits.
    pub fn scaled(&self, scale: i8) -> Option<i128> {
        let exponent = i64::from(self.exponent.unwrap_or(0));
        let shift = i64::from(scale) + exponent - self.fraction.len() as i64;
        let kept = self.digits().count().saturating_sub(shift.min(0).unsigned_abs() as usize);
        if self.digits().skip(kept).any(|digit| digit != 0) {
            return None;
        }
        let add = |sum: i128, digit| sum.checked_mul(10)?.checked_add(i128::from(digit));
        let size = self
            .digits()
            .take(kept)
            .try_fold(0, add)?
            .checked_mul(10i128.checked_pow(shift.max(0).try_into().ok()?)?)?;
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
        for text in ["0.125", "1,23", "12,34.5", "1.2.3", "1e2147483647", "-", ".", "1e-2147483648", "€5"] {
            assert_eq!(cents(text, b'.'), None, "{text}");
        }
    }

    #[test]
    fn an_exponent_may_stand_for_zeros_but_not_for_lost_digits() {
        let is_rounded = |text| Number::read(text, b'.').unwrap().is_rounded();
        for text in [
            "8.0E7",
            "1.0E12",
            "1e+05",
            "1.5E+3",
            "1.5E+03",
            "8.000000e+07",
            "1.23457E+05",
            "4.001234567890123E15",
            "0E+20",
        ] {
            assert!(!is_rounded(text), "{text}");
        }
        for text in [
            "4.00123E+15",
            "4E+15",
            "1.23E+08",
            "1.23457e+06",
            "4.00123E15",
            "9.007199254740992E15",
            "9007199254740992.0",
            "1234567890123456768.0",
        ] {
            assert!(is_rounded(text), "{text}");
        }
        assert_eq!(
            ["1e+20", "1.2345678901234568e+17"].map(|text| Number::read_bare(text).unwrap().is_rounded()),
            [false, true]
        );
    }

    #[test]
    fn a_plain_number_reads_as_any_other_does() {
        for text in [
            "0",
            "-0",
            "7",
            "-12.50",
            "0.001",
            "12.",
            "007",
            "00.5",
            ".5",
            "1.2.3",
            "1,5",
            "-",
            "",
            "99999999999999999",
        ] {
            let Some(plain) = PlainNumber::read(text, b'.') else { continue };
            let number = Number::read(text, b'.').unwrap();
            assert_eq!(number.scaled(plain.places as i8), Some(plain.value.into()), "{text}");
            assert_eq!((number.whole_digits(), number.is_padded), (plain.whole_digits, false), "{text}");
        }
    }
}
