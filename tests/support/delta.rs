//! A table as other tools see it: read by the Delta kernel, and changed by commits that are not annals'.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use arrow::datatypes::Schema;
use delta_kernel::engine::arrow_conversion::TryIntoArrow;
use delta_kernel::engine::arrow_data::EngineDataArrowExt;
use deltalake_core::DeltaTable;
use deltalake_core::logstore::{LogStoreRef, StorageConfig, default_logstore};
use object_store::{ObjectStore, ObjectStoreExt};
use serde_json::{Value, json};
use url::Url;

use super::{block_on, grid};

pub struct Delta {
    pub url: Url,
    /// The whole disk or bucket.
    pub root: Arc<dyn ObjectStore>,
    pub folder: Arc<dyn ObjectStore>,
}

fn entry_path(version: u64) -> object_store::path::Path {
    format!("_delta_log/{version:020}.json").into()
}

impl Delta {
    fn log(&self) -> LogStoreRef {
        default_logstore(self.folder.clone(), self.root.clone(), &self.url, &StorageConfig::default())
    }

    /// The table in delta-rs.
    pub fn open(&self) -> DeltaTable {
        let mut table = DeltaTable::new(self.log());
        block_on(table.load()).unwrap();
        table
    }

    /// `None` if there is no table.
    pub fn version(&self) -> Option<u64> {
        let listing = block_on(self.folder.list_with_delimiter(Some(&"_delta_log".into()))).unwrap();
        listing
            .objects
            .iter()
            .filter_map(|file| file.location.filename()?.strip_suffix(".json")?.parse().ok())
            .max()
    }

    pub fn rows(&self) -> RecordBatch {
        self.rows_at(self.version().expect("there is no table"))
    }

    pub fn rows_at(&self, version: u64) -> RecordBatch {
        let engine = block_on(async { self.log().engine(None) });
        let snapshot = delta_kernel::Snapshot::builder_for(self.url.clone())
            .at_version(version)
            .build(&*engine)
            .unwrap();
        let schema: Schema = snapshot.schema().as_ref().try_into_arrow().unwrap();
        let scan = snapshot.scan_builder().build().unwrap();
        let batches: Vec<RecordBatch> = scan
            .execute(engine)
            .unwrap()
            .map(|data| data.unwrap().try_into_record_batch().unwrap())
            .collect();
        concat_batches(&batches.first().map_or(Arc::new(schema), RecordBatch::schema), &batches).unwrap()
    }

    /// The actions of one kind in a version's log entry.
    pub fn actions(&self, version: u64, kind: &str) -> Vec<Value> {
        let bytes = block_on(async { self.folder.get(&entry_path(version)).await?.bytes().await }).unwrap();
        let actions = serde_json::Deserializer::from_slice(&bytes).into_iter::<Value>();
        actions.filter_map(|action| action.unwrap().get(kind).cloned()).collect()
    }

    /// The drops of all versions, in order.
    pub fn drops(&self) -> Vec<String> {
        let drops = |version| {
            let summary = self.actions(version, "commitInfo")[0]["annals"].clone();
            let each = summary["drops"].as_array().cloned().unwrap_or(vec![summary]);
            each.into_iter().filter_map(|summary| Some(summary["drop"].as_str()?.to_owned()))
        };
        self.version().into_iter().flat_map(|newest| 0..=newest).flat_map(drops).collect()
    }

    pub fn files(&self) -> Vec<String> {
        let table = self.open();
        let files = table.snapshot().unwrap().snapshot().try_log_data().unwrap();
        files.into_iter().map(|file| file.path().into_owned()).collect()
    }

    /// Commits as another writer.
    pub fn commit(&self, operation: &str, actions: impl IntoIterator<Item = Value>) {
        let info = json!({ "commitInfo": { "timestamp": 1_800_000_000_000_i64, "operation": operation } });
        let entry: String = [info].into_iter().chain(actions).map(|action| format!("{action}\n")).collect();
        block_on(self.folder.put(&entry_path(self.version().map_or(0, |version| version + 1)), entry.into()))
            .unwrap();
    }

    /// Sets a table property, as another writer.
    pub fn set_property(&self, name: &str, value: &str) {
        let mut metadata = json!(self.open().snapshot().unwrap().metadata());
        metadata["configuration"][name] = value.into();
        self.commit("SET TBLPROPERTIES", [json!({ "metaData": metadata })]);
    }

    pub fn checkpoint(&self) {
        block_on(deltalake_core::checkpoints::create_checkpoint(&self.open(), None)).unwrap();
    }

    /// Another tool's VACUUM, with no retention at all. Returns how many files it deleted.
    pub fn vacuum(&self) -> usize {
        let vacuum = self.open().vacuum().with_retention_period(chrono::Duration::zero());
        let vacuum = vacuum
            .with_enforce_retention_duration(false)
            .with_mode(deltalake_core::operations::vacuum::VacuumMode::Full);
        block_on(vacuum.into_future()).unwrap().1.files_deleted.len()
    }

    /// Replaces every data file by one that holds `rows`, as another writer would.
    pub fn rewrite(&self, operation: &str, rows: &RecordBatch) {
        let path = format!("other-{}.parquet", uuid::Uuid::new_v4());
        self.replace_files(operation, &path, grid::encode(rows, 1 << 20));
    }

    /// Replaces every data file by this one.
    pub fn replace_files(&self, operation: &str, path: &str, bytes: Vec<u8>) {
        let changes = operation != "OPTIMIZE";
        let add = json!({ "add": {
            "path": path, "partitionValues": {}, "size": bytes.len(), "modificationTime": 0, "dataChange": changes,
        } });
        block_on(self.folder.put(&path.into(), bytes.into())).unwrap();
        let remove =
            |path| json!({ "remove": { "path": path, "deletionTimestamp": 0, "dataChange": changes } });
        self.commit(operation, self.files().into_iter().map(remove).chain([add]));
    }
}
