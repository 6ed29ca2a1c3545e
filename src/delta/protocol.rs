//! The protocol and the table properties that annals writes: the lowest protocol that the table needs.

use std::time::Duration;

use arrow::datatypes::Schema;
use delta_kernel::schema::DataType;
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
    let [mut readers, mut writers] = base.map(|base| supported_features(&base.protocol)).unwrap_or_default();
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
            writers.retain(|feature| !lacking.contains(feature));
            readers.extend_from_slice(&lacking);
            writers.extend(lacking);
            json!({ "minReaderVersion": 3, "minWriterVersion": 7, "readerFeatures": readers, "writerFeatures": writers })
        }
    };
    serde_json::from_value(protocol).map(Some).map_err(Error::bug_by)
}

/// The features that a protocol supports, for readers and for writers. An older protocol implies them by its
/// versions. They must all stay supported when they are listed, since the table's past may have used any.
fn supported_features(protocol: &Protocol) -> [Vec<TableFeature>; 2] {
    let maps_columns = protocol.min_reader_version() == 2;
    let implied = [
        (2, TableFeature::AppendOnly),
        (2, TableFeature::Invariants),
        (3, TableFeature::CheckConstraints),
        (4, TableFeature::ChangeDataFeed),
        (4, TableFeature::GeneratedColumns),
        (6, TableFeature::IdentityColumns),
    ];
    let implied = implied
        .into_iter()
        .filter(|(since, _)| *since <= protocol.min_writer_version())
        .map(|(_, feature)| feature);
    let mut writers = protocol.writer_features().map_or_else(|| implied.collect(), <[_]>::to_vec);
    let mut readers = protocol.reader_features().unwrap_or_default().to_vec();
    for features in [&mut readers, &mut writers] {
        if maps_columns && !features.contains(&TableFeature::ColumnMapping) {
            features.push(TableFeature::ColumnMapping);
        }
    }
    [readers, writers]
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

/// The new schema, with whatever other writers have noted on its columns and fields, such as comments and NOT
/// NULL.
fn keeping_comments(base: &Snapshot, schema: &Schema) -> Result<StructType> {
    with_notes_of(&base.delta_schema()?, &delta_schema(schema)?, &|name| {
        base.schema.field_with_name(name).ok() == schema.field_with_name(name).ok()
    })
}

fn with_notes_of(
    old: &StructType,
    new: &StructType,
    is_unchanged: &dyn Fn(&str) -> bool,
) -> Result<StructType> {
    let fields = new.fields().map(|field| {
        let Some(mut noted) = old.field(field.name()).cloned() else { return Ok(field.clone()) };
        if !is_unchanged(field.name()) {
            noted.metadata.remove(features::DECLARED_TYPE_KEY);
            noted.data_type = match (&noted.data_type, field.data_type()) {
                (DataType::Struct(old), DataType::Struct(new)) => with_notes_of(old, new, &|_| false)?.into(),
                (_, new) => new.clone(),
            };
        }
        Ok(noted)
    });
    StructType::try_new(fields.collect::<Result<Vec<_>>>()?).map_err(Error::failed_by)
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
        assert_eq!(
            upgraded[0]["protocol"]["writerFeatures"],
            json!(["appendOnly", "invariants", "deletionVectors"])
        );
    }
}
