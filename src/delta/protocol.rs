//! The protocol and the table properties that annals writes: the lowest protocol that the table needs.

use std::time::Duration;

use arrow::datatypes::Schema;
use delta_kernel::table_features::TableFeature;
use deltalake_core::kernel::{Action, Metadata, MetadataExt, Protocol, StructType, new_metadata};
use serde_json::json;

use super::features;
use super::schema::delta_schema;
use super::snapshot::Snapshot;
use crate::base::{Error, Result};
use crate::schema::types;

const HUNDRED_YEARS: Duration = Duration::from_secs(36_500 * 86_400);

/// The settings that show in a table's protocol and properties.
#[derive(Debug, Clone, Copy, Default)]
pub struct DeltaSettings {
    /// `None` keeps every version.
    pub retain: Option<Duration>,
    pub deletion_vectors: bool,
}

/// The protocol and metadata actions, if any, that take a table from `base` to this schema and these
/// settings.
pub fn actions(base: Option<&Snapshot>, schema: &Schema, settings: DeltaSettings) -> Result<Vec<Action>> {
    let protocol = new_protocol(base, schema, settings)?.map(Action::Protocol);
    Ok(protocol.into_iter().chain(changed_metadata(base, schema, settings)?.map(Action::Metadata)).collect())
}

/// `None` if the table's protocol will do.
fn new_protocol(
    base: Option<&Snapshot>,
    schema: &Schema,
    settings: DeltaSettings,
) -> Result<Option<Protocol>> {
    let mut readers = base.and_then(|base| base.protocol.reader_features()).unwrap_or_default().to_vec();
    let mut writers = base.and_then(|base| base.protocol.writer_features()).unwrap_or_default().to_vec();
    let is_unzoned = schema.fields().iter().any(|field| types::has_unzoned_timestamp(field.data_type()));
    let needed = [
        (TableFeature::TimestampWithoutTimezone, is_unzoned),
        (TableFeature::DeletionVectors, settings.deletion_vectors),
    ];
    let lacking: Vec<TableFeature> = needed
        .into_iter()
        .filter(|(feature, is_needed)| *is_needed && !readers.contains(feature))
        .map(|(feature, _)| feature)
        .collect();
    let protocol = match base {
        Some(_) if lacking.is_empty() => return Ok(None),
        None if lacking.is_empty() => json!({ "minReaderVersion": 1, "minWriterVersion": 2 }),
        _ => {
            // An older protocol without a feature list implies `invariants`, which NOT NULL depends on, so
            // list it now.
            if let Some(base) = base.filter(|_| writers.is_empty())
                && features::not_null_columns(&base.delta_schema()?).next().is_some()
            {
                writers.push(TableFeature::Invariants);
            }
            readers.extend_from_slice(&lacking);
            writers.extend(lacking);
            json!({ "minReaderVersion": 3, "minWriterVersion": 7, "readerFeatures": readers, "writerFeatures": writers })
        }
    };
    serde_json::from_value(protocol).map(Some).map_err(Error::bug_by)
}

/// `None` if the table already has this schema and these properties.
fn changed_metadata(
    base: Option<&Snapshot>,
    schema: &Schema,
    settings: DeltaSettings,
) -> Result<Option<Metadata>> {
    let retention = interval(settings.retain.unwrap_or(HUNDRED_YEARS));
    let mut properties = vec![
        ("delta.enableExpiredLogCleanup", "false"),
        ("delta.deletedFileRetentionDuration", &retention),
        ("delta.logRetentionDuration", &retention),
    ];
    properties.extend(settings.deletion_vectors.then_some(("delta.enableDeletionVectors", "true")));
    let is_current = |base: &Snapshot| {
        *base.schema == *schema && properties.iter().all(|(name, value)| base.property(name) == Some(value))
    };
    let metadata = match base {
        Some(base) if is_current(base) => return Ok(None),
        Some(base) => {
            let changed = base.metadata.clone().with_schema(&keeping_comments(base, schema)?);
            properties.iter().fold(changed, |changed, (name, value)| {
                changed?.add_config_key((*name).into(), (*value).into())
            })
        }
        None => new_metadata(&delta_schema(schema)?, [""; 0], properties),
    };
    metadata.map(Some).map_err(Error::failed_by)
}

/// The new schema, with whatever other writers have noted on the columns that stay as they are.
fn keeping_comments(base: &Snapshot, schema: &Schema) -> Result<StructType> {
    let old = base.delta_schema()?;
    let new = delta_schema(schema)?;
    let fields = new.fields().map(|field| {
        let is_unchanged =
            base.schema.field_with_name(field.name()).ok() == schema.field_with_name(field.name()).ok();
        old.field(field.name()).filter(|_| is_unchanged).unwrap_or(field).clone()
    });
    StructType::try_new(fields).map_err(Error::failed_by)
}

fn interval(duration: Duration) -> String {
    let seconds = duration.as_secs();
    let units = [(86_400, "days"), (3_600, "hours"), (60, "minutes")];
    let (size, unit) =
        units.into_iter().find(|(size, _)| seconds.is_multiple_of(*size)).unwrap_or((1, "seconds"));
    format!("interval {} {unit}", seconds / size)
}

#[cfg(test)]
mod tests {
    use arrow::datatypes::{DataType, TimeUnit};
    use serde_json::Value;

    use super::*;
    use crate::delta::testing;

    const VECTORS: DeltaSettings = DeltaSettings { retain: None, deletion_vectors: true };

    fn written(base: Option<&Snapshot>, data_type: DataType, settings: DeltaSettings) -> Vec<Value> {
        let schema = Schema::new([types::field("id", data_type)]);
        actions(base, &schema, settings).unwrap().iter().map(|action| json!(action)).collect()
    }

    #[test]
    fn a_new_table_gets_the_lowest_protocol_that_it_needs() {
        assert_eq!(
            written(None, DataType::Int64, DeltaSettings::default())[0]["protocol"],
            testing::lowest_protocol()
        );
        let unzoned = written(None, DataType::Timestamp(TimeUnit::Microsecond, None), VECTORS);
        assert_eq!(unzoned[0]["protocol"]["readerFeatures"], json!(["timestampNtz", "deletionVectors"]));
    }

    #[test]
    fn nothing_is_written_again_until_a_setting_changes() {
        let table =
            Snapshot::after(None, &testing::log_lines(&written(None, DataType::Int64, VECTORS))).unwrap();
        assert!(written(Some(&table), DataType::Int64, VECTORS).is_empty());
        let changed = written(
            Some(&table),
            DataType::Int64,
            DeltaSettings { retain: Some(Duration::from_secs(7200)), ..VECTORS },
        );
        let [metadata] = &changed[..] else { panic!("{changed:?}") };
        assert_eq!(metadata["metaData"]["configuration"]["delta.logRetentionDuration"], "interval 2 hours");
    }

    #[test]
    fn an_upgraded_protocol_still_enforces_not_null() {
        let required = json!({ "name": "id", "type": "long", "nullable": false, "metadata": {} });
        let table = testing::new_table(testing::lowest_protocol(), &[required], json!({}));
        let upgraded = written(Some(&table), DataType::Int64, VECTORS);
        assert_eq!(upgraded[0]["protocol"]["writerFeatures"], json!(["invariants", "deletionVectors"]));
    }
}
