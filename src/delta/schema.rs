//! Converts between Delta's schemas and Arrow's.

use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use deltalake_core::kernel::StructType;
use deltalake_core::kernel::engine::arrow_conversion::{TryIntoArrow, TryIntoKernel};

use crate::base::{Error, Result};
use crate::schema::types;

/// A Delta schema in the types that the engine works in.
pub fn arrow_schema(schema: &StructType) -> Result<SchemaRef> {
    let schema: Schema = schema.try_into_arrow()?;
    let fields = schema.fields().iter().map(|field| match types::as_in_table(field.data_type()) {
        Ok(Some(data_type)) => Ok(types::field(field.name(), data_type)),
        _ => Err(Error::failed(format!(
            "the table's column `{}` has a type that annals cannot write",
            field.name()
        ))),
    });
    Ok(Arc::new(Schema::new(fields.collect::<Result<Vec<_>>>()?)))
}

pub fn delta_schema(schema: &Schema) -> Result<StructType> {
    Ok(schema.try_into_kernel()?)
}
