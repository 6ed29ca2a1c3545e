//! The Delta protocol and metadata that annals writes, and the features that it can honour.

use std::time::Duration;

use arrow::datatypes::Schema;
use deltalake_core::kernel::engine::arrow_conversion::TryIntoKernel;
use deltalake_core::kernel::{Action, MetadataExt, StructType, new_metadata};
use serde_json::{Value, json};

use super::Snapshot;
use crate::columns::types;
use crate::error::{Error, Result};

const UNZONED: &str = "timestampNtz";

/// Features that ask nothing of annals, or whose use is checked apart from their being listed.
const HARMLESS: [&str; 7] = [
    UNZONED,
    "appendOnly",
    "invariants",
    "vacuumProtocolCheck",
    "deletionVectors",
    "variantType",
    "domainMetadata",
];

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
        "another writer turned on the Delta feature {feature}, which annals cannot honour. Turn it off with that writer"
    )))
}

pub fn check_readable(snapshot: &Snapshot) -> Result<()> {
    let maps_columns = property(snapshot, "delta.columnMapping.mode").is_some_and(|mode| mode != "none");
    let in_use = [
        ("columnMapping", maps_columns),
        ("partitioning", !snapshot.metadata.partition_columns().is_empty()),
        ("deletionVectors", snapshot.files.values().any(|file| file.has_deletion_vector)),
    ];
    refuse(in_use.into_iter().find(|(_, is_used)| *is_used).map(|(feature, _)| feature))
}

pub fn check_writable(snapshot: &Snapshot) -> Result<()> {
    let protocol = json!(snapshot.protocol);
    refuse(
        features(&protocol, "writerFeatures")
            .into_iter()
            .find(|feature| !HARMLESS.contains(&feature.as_str())),
    )?;
    let schema = snapshot.metadata.schema_string();
    let in_use = [
        ("appendOnly", property(snapshot, "delta.appendOnly") == Some("true")),
        ("changeDataFeed", property(snapshot, "delta.enableChangeDataFeed") == Some("true")),
        (
            "checkConstraints",
            snapshot.metadata.configuration().keys().any(|key| key.starts_with("delta.constraints.")),
        ),
        ("invariants", schema.contains("\"delta.invariants\"") || schema.contains("\"nullable\":false")),
        ("generatedColumns", schema.contains("\"delta.generationExpression\"")),
        ("identityColumns", schema.contains("\"delta.identity.start\"")),
    ];
    refuse(in_use.into_iter().find(|(_, is_used)| *is_used).map(|(feature, _)| feature))
}

/// The protocol and metadata actions, if any, that take the table from `base` to this schema and retention.
pub fn actions(base: Option<&Snapshot>, schema: &Schema, retain: Option<Duration>) -> Result<Vec<Action>> {
    let mut actions = Vec::new();
    let old = base.map(|base| json!(base.protocol));
    let mut protocol = old.clone().unwrap_or_else(|| json!({ "minReaderVersion": 1, "minWriterVersion": 2 }));
    let is_unzoned = schema.fields().iter().any(|field| types::has_unzoned_timestamp(field.data_type()));
    if is_unzoned && !features(&protocol, "readerFeatures").iter().any(|feature| feature == UNZONED) {
        let with_unzoned = |side| [features(&protocol, side), vec![UNZONED.to_owned()]].concat();
        protocol = json!({
            "minReaderVersion": 3,
            "minWriterVersion": 7,
            "readerFeatures": with_unzoned("readerFeatures"),
            "writerFeatures": with_unzoned("writerFeatures"),
        });
    }
    if old.as_ref() != Some(&protocol) {
        actions.push(Action::Protocol(serde_json::from_value(protocol).map_err(Error::bug)?));
    }
    let retention = interval(retain.unwrap_or(HUNDRED_YEARS));
    let properties = [
        ("delta.enableExpiredLogCleanup", "false"),
        ("delta.deletedFileRetentionDuration", &retention),
        ("delta.logRetentionDuration", &retention),
    ];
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
    actions.push(Action::Metadata(metadata.map_err(Error::failed)?));
    Ok(actions)
}

/// The new schema, with whatever other writers have noted on the columns that stay as they are.
fn keeping_comments(base: &Snapshot, schema: &Schema) -> Result<StructType> {
    let old = base.metadata.parse_schema().map_err(Error::failed)?;
    let new: StructType = schema.try_into_kernel()?;
    let fields = new.fields().map(|field| {
        let is_unchanged =
            base.schema.field_with_name(field.name()).ok() == schema.field_with_name(field.name()).ok();
        old.field(field.name()).filter(|_| is_unchanged).unwrap_or(field).clone()
    });
    StructType::try_new(fields).map_err(Error::failed)
}

fn interval(duration: Duration) -> String {
    let seconds = duration.as_secs();
    let units = [(86_400, "days"), (3_600, "hours"), (60, "minutes")];
    let (size, unit) =
        units.into_iter().find(|(size, _)| seconds.is_multiple_of(*size)).unwrap_or((1, "seconds"));
    format!("interval {} {unit}", seconds / size)
}
