//! Recognises JSON that holds a whole table in one object, which would otherwise be one row.

use arrow::datatypes::DataType;

use super::context::ReadContext;
use crate::base::{Error, Result};
use crate::source::columns::column::DropColumn;

/// What pandas writes by default. It is told by its start, since each row would count towards the limit on fields.
pub fn check_start(head: &str) -> Result<()> {
    let first_name = head.split_once(r#"":{"0":"#).map(|(name, _)| name);
    let is_by_column = first_name.is_some_and(|name| !name.contains(':')) && !head.trim().contains('\n');
    if is_by_column { Err(by_column()) } else { Ok(()) }
}

/// For a file that is one object, with these fields.
pub fn check_only_object(fields: &[DropColumn], context: &ReadContext) -> Result<()> {
    let config = context.config;
    let is_key = |field: &DropColumn| {
        !field.data_type.is_nested() && config.key.contains(&config.renamed(field.name.clone()))
    };
    let lacks_key =
        context.decoding.guesses.is_some() || !(config.key.is_empty() || fields.iter().any(is_key));
    if !lacks_key || config.feed.is_some() || fields.iter().any(|field| config.lifts_from(&field.name)) {
        return Ok(());
    }
    let is_object = |data_type: &DataType| matches!(data_type, DataType::Struct(_));
    let holds_records = |field: &&DropColumn| matches!(&field.data_type, DataType::List(member) if is_object(member.data_type()));
    match fields.iter().find(holds_records) {
        Some(DropColumn { name, .. }) => Err(Error::rejected(format!(
            "it is one object, whose field `{name}` holds the records. Name it in `json.records`"
        ))),
        None if !fields.is_empty() && fields.iter().all(|field| is_object(&field.data_type)) => {
            Err(by_column())
        }
        None => Ok(()),
    }
}

fn by_column() -> Error {
    Error::rejected(
        "it is one object of objects, as pandas writes by default, and holds no records. Write an array of objects, in pandas with orient=\"records\"",
    )
}
