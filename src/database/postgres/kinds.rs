//! Which Arrow type holds each of PostgreSQL's. Any that has no exact counterpart is kept as the text that the server prints.

use arrow::datatypes::{DataType, FieldRef, TimeUnit};
use tokio_postgres::types::Type;

use super::session::Session;
use crate::base::Result;
use crate::database::fetcher::column_in_table;
use crate::schema::types;
use crate::table::Table;

#[derive(Debug, Clone, PartialEq)]
pub enum ValueKind {
    Boolean,
    /// With its size in bytes.
    Integer(u8),
    Real,
    Double,
    /// With its precision and scale.
    Decimal(u8, u8),
    Date,
    Time,
    Timestamp {
        is_zoned: bool,
    },
    Uuid,
    Bytes,
    /// Its binary form is its text.
    Text,
    /// The server has to print it.
    Printed,
    List(Box<ValueKind>),
}

/// A column as the server describes it.
#[derive(Debug, Clone, PartialEq)]
pub struct ServerColumn {
    pub name: String,
    pub type_id: u32,
    pub modifier: i32,
    /// The OID of the table that it comes straight from, and its name there.
    pub origin: Option<(u32, String)>,
}

impl ValueKind {
    pub fn data_type(&self) -> DataType {
        match self {
            Self::Boolean => DataType::Boolean,
            Self::Integer(2) => DataType::Int16,
            Self::Integer(4) => DataType::Int32,
            Self::Integer(_) => DataType::Int64,
            Self::Real => DataType::Float32,
            Self::Double => DataType::Float64,
            Self::Decimal(precision, scale) => DataType::Decimal128(*precision, scale.cast_signed()),
            Self::Date => DataType::Date32,
            Self::Time => DataType::Time64(TimeUnit::Microsecond),
            Self::Timestamp { is_zoned } => {
                DataType::Timestamp(TimeUnit::Microsecond, is_zoned.then(|| "UTC".into()))
            }
            Self::Bytes => DataType::Binary,
            Self::Uuid | Self::Text | Self::Printed => DataType::Utf8,
            Self::List(element) => types::list_of(element.data_type()),
        }
    }

    /// Whether a query has to ask for its text.
    pub fn needs_printing(&self) -> bool {
        matches!(self, Self::Printed | Self::List(_))
    }
}

impl ServerColumn {
    pub fn field(&self, kind: &ValueKind) -> FieldRef {
        types::field(&self.name, kind.data_type())
    }

    /// A decimal has no NaN, and a list has one dimension. So such a column is printed if the table wants text, or does not store it.
    pub fn kind(&self, session: &mut Session, table: &Table) -> Result<ValueKind> {
        let kind = kind_of_type(session, self.type_id, self.modifier)?;
        if !matches!(kind, ValueKind::Decimal(..) | ValueKind::List(_)) {
            return Ok(kind);
        }
        let name = column_in_table(&table.config, &self.name);
        let fields =
            table.last_seen().map(|state| state.snapshot.schema.fields().clone()).unwrap_or_default();
        let wanted = name.position(&fields).map(|at| fields[at].data_type()).or(table.config.type_for(&name));
        let is_printed = match (wanted, &self.origin) {
            _ if table.config.exclude.contains(&name) => true,
            (Some(wanted), _) => *wanted == DataType::Utf8,
            (None, Some((relation, own_name))) if matches!(kind, ValueKind::List(_)) => {
                let sql = "SELECT attndims > 1 FROM pg_attribute WHERE attrelid = $1 AND attname = $2";
                session.values(sql, &[relation, own_name])?.contains(&true)
            }
            (None, _) => false,
        };
        Ok(if is_printed { ValueKind::Printed } else { kind })
    }
}

fn kind_of_type(session: &mut Session, type_id: u32, modifier: i32) -> Result<ValueKind> {
    Ok(match Type::from_oid(type_id) {
        Some(Type::BOOL) => ValueKind::Boolean,
        Some(Type::INT2) => ValueKind::Integer(2),
        Some(Type::INT4) => ValueKind::Integer(4),
        Some(Type::INT8) => ValueKind::Integer(8),
        Some(Type::FLOAT4) => ValueKind::Real,
        Some(Type::FLOAT8) => ValueKind::Double,
        Some(Type::NUMERIC) => match ((modifier - 4) >> 16, (modifier - 4) & 0x7ff) {
            (precision @ 1..=38, scale) if scale <= precision => {
                ValueKind::Decimal(precision as u8, scale as u8)
            }
            _ => ValueKind::Printed,
        },
        Some(Type::DATE) => ValueKind::Date,
        Some(Type::TIME) => ValueKind::Time,
        Some(Type::TIMESTAMP) => ValueKind::Timestamp { is_zoned: false },
        Some(Type::TIMESTAMPTZ) => ValueKind::Timestamp { is_zoned: true },
        Some(Type::UUID) => ValueKind::Uuid,
        Some(Type::BYTEA) => ValueKind::Bytes,
        Some(Type::TEXT | Type::VARCHAR | Type::BPCHAR | Type::NAME | Type::JSON) => ValueKind::Text,
        _ => {
            let sql = "SELECT typtype = 'e', typbasetype, typtypmod, typelem, typinput = 'array_in'::regproc AND typdelim = ',' \
                       FROM pg_type WHERE oid = $1";
            match session.rows(sql, &[&type_id])?.first() {
                Some(row) if row.get(0) => ValueKind::Text,
                Some(row) if row.get::<_, u32>(1) != 0 => kind_of_type(session, row.get(1), row.get(2))?,
                Some(row) if row.get(4) => {
                    ValueKind::List(Box::new(kind_of_type(session, row.get(3), modifier)?))
                }
                _ => ValueKind::Printed,
            }
        }
    })
}
