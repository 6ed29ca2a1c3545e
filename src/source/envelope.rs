//! Takes a feed's rows out of their [envelope](Envelope), so that they look like those of its flat form.

use arrow::datatypes::DataType;

use super::column::DropColumn;
use super::lift;
use crate::config::{Envelope, TableConfig};
use crate::schema::ColumnName;

/// Returns the column of Kafka Connect's schemas, if there is one.
pub fn open(columns: &mut Vec<DropColumn>, config: &TableConfig) -> Option<DropColumn> {
    let (feed, mut schemas) = (config.feed?, None);
    if let Some(envelope) = &feed.envelope {
        let is_wrapped = columns.iter().all(|column| ["schema", "payload"].contains(&column.name.folded()));
        if let Some(payload) = lift::find(columns, "payload").filter(|_| envelope.is_connect && is_wrapped) {
            schemas = lift::find(columns, "schema");
            *columns = payload.fields();
        }
        if let Some(opened) = rows_in(envelope, columns, config) {
            *columns = opened;
        }
    }
    for (stand_in, name) in feed.stand_ins {
        let is_lacked = columns.iter().all(|column| column.name.folded() != *name);
        if let Some(column) = columns.iter_mut().find(|column| is_lacked && column.name.folded() == *stand_in)
        {
            column.name = ColumnName::new(name);
        }
    }
    schemas
}

/// `None` if the columns are not the envelope's.
fn rows_in(envelope: &Envelope, columns: &[DropColumn], config: &TableConfig) -> Option<Vec<DropColumn>> {
    let signs = envelope.signs.iter().map(|sign| lift::find(columns, sign)).collect::<Option<Vec<_>>>()?;
    // A flat row may have columns of the same names, but not structs.
    signs.iter().find(|sign| matches!(sign.data_type, DataType::Struct(_)))?;
    let fields = |name: Option<&str>| {
        name.and_then(|name| lift::find(columns, name)).map(|row| row.fields()).unwrap_or_default()
    };
    let mut row = fields(Some(envelope.row));
    // Any other value from before a change is no part of the row after it. `init` has yet to find the key.
    for old in fields(envelope.old_row)
        .into_iter()
        .filter(|old| config.key.is_empty() || config.key.contains(&config.renamed(old.name.clone())))
    {
        match row.iter_mut().find(|new| new.name == old.name) {
            Some(new) => new.fallback = Some(old.into()),
            None => row.push(old),
        }
    }
    let lifted = |(path, name): &(&str, &str)| {
        Some(DropColumn { name: ColumnName::new(name), ..lift::find(columns, path)? })
    };
    row.extend(envelope.lifts.iter().filter_map(lifted));
    Some(row)
}
