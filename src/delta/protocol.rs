//! The Delta protocol and metadata that annals writes, and the features that it can honour.

use std::time::Duration;

use arrow::datatypes::Schema;
use deltalake_core::kernel::engine::arrow_conversion::TryIntoKernel;
use deltalake_core::kernel::{Action, MetadataExt, StructType, new_metadata};
use serde_json::{Value, json};

use super::data_file::DataFile;
use super::log::Snapshot;
use super::stats;
use crate::base::{Error, Result};
use crate::config::TableConfig;
use crate::schema::types;

const UNZONED: &str = "timestampNtz";
const VECTORS: &str = "deletionVectors";

/// Features that annals honours, that ask nothing of it, or whose use is checked apart from their being listed.
#[rustfmt::skip]
const HARMLESS: [&str; 13] = [
    UNZONED, VECTORS, "appendOnly", "invariants", "vacuumProtocolCheck", "variantType", "domainMetadata",
    "changeDataFeed", "checkConstraints", "generatedColumns", "identityColumns", "columnMapping", "v2Checkpoint",
];

const NOT_NULL: &str = "\"nullable\":false";

const HUNDRED_YEARS: Duration = Duration::from_secs(36_500 * 86_400);

fn features(protocol: &Value, side: &str) -> Vec<String> {
    let listed = protocol[side].as_array().into_iter().flatten();
    listed.filter_map(|feature| feature.as_str().map(str::to_owned)).collect()
}

fn property<'a>(snapshot: &'a Snapshot, name: &str) -> Option<&'a str> {
    snapshot.metadata.configuration().get(name).map(String::as_str)
}

fn refuse(feature: Option<impl std::fmt::Display>) -> Result<()> {
    let Some(feature) = feature else { return Ok(()) };
    Err(Error::failed(format!(
        "it uses the Delta feature {feature}, which annals cannot honour. Turn that off with the tool that turned it on, or \
 `import` a copy of the rows at another `location`"
    )))
}

fn refuse_unknown(snapshot: &Snapshot, side: &str) -> Result<()> {
    refuse(
        features(&json!(snapshot.protocol), side)
            .into_iter()
            .find(|feature| !HARMLESS.contains(&feature.as_str())),
    )
}

pub fn check_readable(snapshot: &Snapshot) -> Result<()> {
    refuse_unknown(snapshot, "readerFeatures")?;
    let maps_columns = property(snapshot, "delta.columnMapping.mode").is_some_and(|mode| mode != "none");
    let is_elsewhere = |file: &DataFile| {
        file.path.starts_with('/')
            || file.path.contains(":/")
            || file.deletion_vector.as_ref().is_some_and(|own| own.is_elsewhere())
    };
    let in_use = [
        ("columnMapping", maps_columns),
        ("of files outside its folder (a shallow clone)", snapshot.files().any(is_elsewhere)),
    ];
    refuse(in_use.into_iter().find(|(_, is_used)| *is_used).map(|(feature, _)| feature))
}

pub fn check_writable(snapshot: &Snapshot) -> Result<()> {
    refuse_unknown(snapshot, "writerFeatures")?;
    let schema = snapshot.metadata.schema_string();
    let has_nested_not_null = schema.contains("ontainsNull\":false")
        || schema.matches(NOT_NULL).count() > not_null(snapshot)?.len();
    let in_use = [
        ("appendOnly", property(snapshot, "delta.appendOnly") == Some("true")),
        ("changeDataFeed", property(snapshot, "delta.enableChangeDataFeed") == Some("true")),
        (
            "checkConstraints",
            snapshot.metadata.configuration().keys().any(|key| key.starts_with("delta.constraints.")),
        ),
        ("invariants", schema.contains("\"delta.invariants\"")),
        ("NOT NULL on or in a nested column", has_nested_not_null),
        ("generatedColumns", schema.contains("\"delta.generationExpression\"")),
        ("identityColumns", schema.contains("\"delta.identity.start\"")),
    ];
    refuse(in_use.into_iter().find(|(_, is_used)| *is_used).map(|(feature, _)| feature))
}

/// The plain columns that another tool declared NOT NULL.
fn not_null(snapshot: &Snapshot) -> Result<Vec<String>> {
    if !snapshot.metadata.schema_string().contains(NOT_NULL) {
        return Ok(Vec::new());
    }
    let schema = snapshot.metadata.parse_schema().map_err(Error::failed_by)?;
    let declared = schema
        .fields()
        .filter(|field| !field.is_nullable() && field.data_type().as_primitive_opt().is_some());
    Ok(declared.map(|field| field.name().clone()).collect())
}

pub fn check_not_null(base: &Snapshot, added: &[DataFile]) -> Result<()> {
    let has_null = |file: &DataFile, name: &String| match file.partition_values.get(name) {
        Some(value) => value.is_none(),
        None => stats::of_column(file.stats.as_deref(), "nullCount", name).is_some_and(|count| count != 0),
    };
    match not_null(base)?.iter().find(|name| added.iter().any(|file| has_null(file, name))) {
        Some(name) => Err(Error::rejected(format!(
            "column `{name}` would hold a NULL, and the table declares it NOT NULL. Give it values, or drop that constraint"
        ))),
        None => Ok(()),
    }
}

/// The protocol and metadata actions, if any, that take the table from `base` to this schema and retention.
pub fn actions(base: Option<&Snapshot>, schema: &Schema, config: &TableConfig) -> Result<Vec<Action>> {
    let mut actions = Vec::new();
    let old = base.map(|base| json!(base.protocol));
    let mut protocol = old.clone().unwrap_or_else(|| json!({ "minReaderVersion": 1, "minWriterVersion": 2 }));
    let is_unzoned = schema.fields().iter().any(|field| types::has_unzoned_timestamp(field.data_type()));
    for (feature, is_needed) in [(UNZONED, is_unzoned), (VECTORS, config.deletion_vectors)] {
        let (mut readers, mut writers) =
            (features(&protocol, "readerFeatures"), features(&protocol, "writerFeatures"));
        if !is_needed || readers.iter().any(|listed| listed == feature) {
            continue;
        }
        // An older protocol implied this one.
        let has_not_null = base.is_some_and(|base| base.metadata.schema_string().contains(NOT_NULL));
        writers.extend((writers.is_empty() && has_not_null).then(|| "invariants".to_owned()));
        [&mut readers, &mut writers].into_iter().for_each(|listed| listed.push(feature.to_owned()));
        protocol = json!({ "minReaderVersion": 3, "minWriterVersion": 7, "readerFeatures": readers, "writerFeatures": writers });
    }
    if old.as_ref() != Some(&protocol) {
        actions.push(Action::Protocol(serde_json::from_value(protocol).map_err(Error::bug_by)?));
    }
    let retention = interval(config.retain.unwrap_or(HUNDRED_YEARS));
    let mut properties = vec![
        ("delta.enableExpiredLogCleanup", "false"),
        ("delta.deletedFileRetentionDuration", &retention),
        ("delta.logRetentionDuration", &retention),
    ];
    properties.extend(config.deletion_vectors.then_some(("delta.enableDeletionVectors", "true")));
    let is_current = |base: &Snapshot| {
        *base.schema == *schema && properties.iter().all(|(name, value)| property(base, name) == Some(value))
    };
    let metadata = match base {
        Some(base) if is_current(base) => return Ok(actions),
        Some(base) => {
            let changed = base.metadata.clone().with_schema(&keeping_comments(base, schema)?);
            properties.iter().fold(changed, |changed, (name, value)| {
                changed?.add_config_key((*name).into(), (*value).into())
            })
        }
        None => new_metadata(&schema.try_into_kernel()?, [""; 0], properties),
    };
    actions.push(Action::Metadata(metadata.map_err(Error::failed_by)?));
    Ok(actions)
}

/// The new schema, with whatever other writers have noted on the columns that stay as they are.
fn keeping_comments(base: &Snapshot, schema: &Schema) -> Result<StructType> {
    let old = base.metadata.parse_schema().map_err(Error::failed_by)?;
    let new: StructType = schema.try_into_kernel()?;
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
