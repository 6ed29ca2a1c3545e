//! Snapshots made from a few lines of log, for tests.

use bytes::Bytes;
use serde_json::{Value, json};

use super::snapshot::Snapshot;

pub fn column(name: &str, data_type: impl Into<Value>) -> Value {
    json!({ "name": name, "type": data_type.into(), "nullable": true, "metadata": {} })
}

pub fn lowest_protocol() -> Value {
    json!({ "minReaderVersion": 1, "minWriterVersion": 2 })
}

pub fn log_lines(actions: &[Value]) -> Bytes {
    actions.iter().map(|action| format!("{action}\n")).collect::<String>().into()
}

/// Version 0 of a table without files.
pub fn new_table(protocol: Value, columns: &[Value], properties: Value) -> Snapshot {
    let metadata = json!({
        "id": "test",
        "format": { "provider": "parquet", "options": {} },
        "schemaString": json!({ "type": "struct", "fields": columns }).to_string(),
        "partitionColumns": [],
        "configuration": properties,
    });
    Snapshot::after(None, &log_lines(&[json!({ "protocol": protocol }), json!({ "metaData": metadata })]))
        .unwrap()
}
