//! Types by Delta's names for them, such as `long`, `decimal(12,2)` or `array<struct<a:string>>`.

use arrow::datatypes::{DataType, TimeUnit};

use super::types::{self, list_of, map_of, map_parts};
use crate::base::{Result, limits};

/// The type as Delta names it.
pub fn show(data_type: &DataType) -> String {
    use DataType::*;
    match data_type {
        Int8 => "byte".into(),
        Int16 => "short".into(),
        Int32 => "integer".into(),
        Int64 => "long".into(),
        Float32 => "float".into(),
        Float64 => "double".into(),
        Utf8 | Utf8View => "string".into(),
        Date32 => "date".into(),
        Timestamp(_, Some(_)) => "timestamp".into(),
        Timestamp(_, None) => "timestamp_ntz".into(),
        Decimal128(precision, scale) => format!("decimal({precision},{scale})"),
        List(element) => format!("array<{}>", show(element.data_type())),
        Map(entry, _) => map_parts(entry)
            .map_or("map".into(), |(key, value)| format!("map<{},{}>", show(key), show(value))),
        Struct(fields) => {
            let fields = fields.iter().map(|field| format!("{}:{}", field.name(), show(field.data_type())));
            format!("struct<{}>", fields.collect::<Vec<_>>().join(","))
        }
        other => other.to_string().to_lowercase(),
    }
}

pub fn parse(text: &str) -> Result<DataType, String> {
    read(text, limits::NESTING / 2).ok_or_else(|| {
        format!("`{text}` is not a Delta type such as string, long, double, decimal(12,2), boolean, date or timestamp")
    })
}

fn read(text: &str, depth: usize) -> Option<DataType> {
    use DataType::*;
    let text = text.trim();
    let Some((kind, inner)) = text.strip_suffix(['>', ')']).and_then(|text| text.split_once(['<', '(']))
    else {
        let times = [Some("UTC".into()), None].map(|zone| Timestamp(TimeUnit::Microsecond, zone));
        let plain = [Boolean, Int8, Int16, Int32, Int64, Float32, Float64, Utf8, Binary, Date32];
        return plain.into_iter().chain(times).find(|plain| show(plain).eq_ignore_ascii_case(text));
    };
    let mut open = 0;
    let is_outer_comma = |character| {
        open += i32::from("<(".contains(character)) - i32::from(">)".contains(character));
        character == ',' && open == 0
    };
    let parts: Vec<&str> = inner.split(is_outer_comma).map(str::trim).collect();
    let nested = |text| read(text, depth.checked_sub(1)?);
    match (kind.trim().to_lowercase().as_str(), &parts[..]) {
        ("decimal", [precision, scale]) => {
            let (precision, scale): (u8, u8) = (precision.parse().ok()?, scale.parse().ok()?);
            ((1..=38).contains(&precision) && scale <= precision)
                .then_some(Decimal128(precision, scale as i8))
        }
        ("array", [element]) => Some(list_of(nested(element)?)),
        ("map", [key, value]) => Some(map_of(nested(key)?, nested(value)?)),
        ("struct", fields) => {
            let named = fields.iter().map(|text| {
                text.split_once(':').and_then(|(name, to)| Some(types::field(name.trim(), nested(to)?)))
            });
            Some(Struct(named.collect::<Option<_>>()?))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_read_as_it_is_shown() {
        for name in ["timestamp_ntz", "decimal(38,0)", "map<string,array<struct<a:decimal(5,2),b:long>>>"] {
            assert_eq!(show(&parse(name).unwrap()), name);
        }
        for name in ["text", "decimal(39,0)", "decimal(2,3)", "array<>", "map<long>", "struct<a>"] {
            assert!(parse(name).is_err(), "{name}");
        }
    }
}
