//! The feeds that annals knows. Each is only a set of values for the general settings.

use arrow::datatypes::TimeUnit;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::schema::ColumnName;
use crate::schema::log_position::PositionPart::{self, Commit, Log, Snapshot, Within};

/// A column that every file of a drop has if `time.tiebreak` names it: its path, after a digit that puts a full load first.
pub const PATH_COLUMN: &str = "(path)";

#[derive(Debug)]
pub struct Feed {
    pub name: &'static str,
    /// `init` recognises a sample that has all the columns of one of these lists.
    pub signs: &'static [&'static [&'static str]],
    pub envelope: Option<Envelope>,
    /// Columns that stand in for another where a file lacks that.
    pub stand_ins: &'static [(&'static str, &'static str)],
    /// The tool's own columns, which are not stored. A final `*` stands for any ending.
    pub own_columns: &'static [&'static str],
    pub time: FeedTime,
    pub time_unit: Option<TimeUnit>,
    /// Each connector has some of them, and may leave them NULL in its first snapshot.
    pub position: &'static [(&'static str, PositionPart)],
    /// Whether rows of one time count in the order of their files' paths.
    pub orders_by_path: bool,
    /// Whether its CSV has a backslash before a separator, a line end or a backslash, in cells without quotes.
    pub escapes_unquoted: bool,
    /// A column that lists the cells which the tool could not carry.
    pub lost_cells: Option<&'static str>,
    /// A column that lists, as JSON, the cells which keep their previous values.
    pub kept_cells: Option<&'static str>,
    pub ties: Ties,
    pub deletes_column: &'static str,
    /// `None` for the usual spellings.
    pub deleted: Option<&'static [&'static str]>,
    /// The operation of a new row, which has no previous value to keep.
    pub insertion: Option<&'static str>,
    pub skipped: &'static [&'static str],
    /// The operation that deletes every key.
    pub truncation: Option<&'static str>,
    pub unchanged: &'static [&'static str],
    pub files: Option<&'static str>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FeedTime {
    Column(&'static str),
    /// The tool adds a column under a name of the user's choice.
    Chosen,
    /// Its rows have none.
    OfDrop,
}

/// What becomes of rows in one drop that agree in key, time and tiebreak, and differ otherwise.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Ties {
    Reject,
    Last,
    /// A deletion and an insertion are an update.
    Update,
}

/// Structs that a tool puts around each row.
#[derive(Debug)]
pub struct Envelope {
    /// Whether Kafka Connect may have put `schema` and `payload` around that again.
    pub is_connect: bool,
    /// The columns by which it is known.
    pub signs: &'static [&'static str],
    pub row: &'static str,
    /// Where a deletion has its key.
    pub old_row: Option<&'static str>,
    /// Dotted paths, each with its name as a column.
    pub lifts: &'static [(&'static str, &'static str)],
}

pub(super) const PLAIN: Feed = Feed {
    name: "",
    signs: &[],
    envelope: None,
    stand_ins: &[],
    own_columns: &[],
    time: FeedTime::OfDrop,
    time_unit: None,
    position: &[],
    orders_by_path: false,
    escapes_unquoted: false,
    lost_cells: None,
    kept_cells: None,
    ties: Ties::Last,
    deletes_column: "",
    deleted: None,
    insertion: None,
    skipped: &[],
    truncation: None,
    unchanged: &[],
    files: None,
};

/// Debezium's placeholder for a large value that has not changed: as text, as bytes in Base64, as an hstore, and as the UUID of its bytes.
const TOAST: &[&str] = &[
    "__debezium_unavailable_value",
    "X19kZWJleml1bV91bmF2YWlsYWJsZV92YWx1ZQ==",
    r#"{"__debezium_unavailable_value":"__debezium_unavailable_value"}"#,
    "b68a35a7-17ad-35b3-af2a-ae46edb4545a",
];

#[rustfmt::skip]
pub static FEEDS: [Feed; 5] = [
    Feed {
        name: "debezium",
        signs: &[&["__source_ts_ms"], &["op", "source", "after"], &["op", "source", "before"], &["schema", "payload"], &["value.op", "value.source"]],
        envelope: Some(Envelope {
            is_connect: true,
            signs: &["op", "source"],
            row: "after",
            old_row: Some("before"),
            // The names are those of the flattened form.
            lifts: &[
                ("op", "__op"), ("source.ts_ms", "__source_ts_ms"), ("source.lsn", "__lsn"), ("source.file", "__file"),
                ("source.pos", "__pos"), ("source.row", "__row"), ("source.commit_lsn", "__commit_lsn"),
                ("source.change_lsn", "__change_lsn"), ("source.event_serial_no", "__event_serial_no"),
                ("source.scn", "__scn"), ("source.commit_scn", "__commit_scn"), ("source.rs_id", "__rs_id"), ("source.ssn", "__ssn"),
                ("source.ord", "__ord"), ("source.sequence", "__sequence"), ("source.snapshot", "__snapshot"),
            ],
        }),
        stand_ins: &[
            ("__deleted", "__op"), ("__source_lsn", "__lsn"), ("__source_file", "__file"), ("__source_pos", "__pos"),
            ("__source_row", "__row"), ("__source_commit_lsn", "__commit_lsn"), ("__source_change_lsn", "__change_lsn"),
            ("__source_event_serial_no", "__event_serial_no"), ("__source_scn", "__scn"), ("__source_commit_scn", "__commit_scn"),
            ("__source_rs_id", "__rs_id"), ("__source_ssn", "__ssn"), ("__source_ord", "__ord"), ("__source_sequence", "__sequence"),
            ("__source_snapshot", "__snapshot"),
        ],
        // What the flattening transformation can add. A source's own column may begin with `__` too.
        own_columns: &[
            "__op", "__deleted", "__source_*", "__transaction_*", "__dbz__*", "__ts_*", "__version", "__connector", "__name", "__db",
            "__schema", "__table", "__collection", "__snapshot", "__sequence", "__lsn", "__txid", "__xmin", "__origin", "__origin_lsn",
            "__server_id", "__gtid", "__file", "__pos", "__row", "__thread", "__query", "__commit_*", "__change_lsn", "__event_serial_no",
            "__scn", "__start_scn", "__start_ts_ms", "__txseq", "__lcr_position", "__rs_id", "__ssn", "__redo_*", "__user_name", "__row_id",
            "__ord", "__rs", "__lsid", "__txnnumber", "__walltime",
        ],
        time: FeedTime::Column("__source_ts_ms"),
        time_unit: Some(TimeUnit::Millisecond),
        position: &[
            ("__sequence", Commit), ("__lsn", Log),
            ("__file", Log), ("__pos", Within), ("__row", Within),
            ("__commit_lsn", Log), ("__change_lsn", Within), ("__event_serial_no", Within),
            ("__commit_scn", Commit), ("__scn", Log), ("__rs_id", Within), ("__ssn", Within),
            // MongoDB's time is its position.
            ("__ord", Within), ("__snapshot", Snapshot),
        ],
        deletes_column: "__op",
        deleted: Some(&["d", "true"]),
        insertion: Some("c"),
        skipped: &["m"],
        truncation: Some("t"),
        unchanged: TOAST,
        ..PLAIN
    },
    Feed {
        name: "dms",
        signs: &[&["Op"]],
        own_columns: &["ar_h_*", "transact_id", PATH_COLUMN],
        time: FeedTime::Chosen,
        orders_by_path: true,
        deletes_column: "Op",
        files: Some("**/*"),
        ..PLAIN
    },
    Feed {
        name: "airbyte",
        signs: &[&["_ab_cdc_updated_at"], &["_airbyte_data"]],
        envelope: Some(Envelope { is_connect: false, signs: &["_airbyte_data"], row: "_airbyte_data", old_row: None, lifts: &[("_airbyte_meta", "_airbyte_meta")] }),
        own_columns: &["_airbyte_*", "_ab_cdc_*"],
        time: FeedTime::Column("_ab_cdc_updated_at"),
        position: &[
            ("_ab_cdc_lsn", Log), ("_ab_cdc_log_file", Log), ("_ab_cdc_log_pos", Within), ("_ab_cdc_cursor", Within),
            ("_ab_cdc_event_serial_no", Within),
        ],
        unchanged: TOAST,
        lost_cells: Some("_airbyte_meta"),
        deletes_column: "_ab_cdc_deleted_at",
        ..PLAIN
    },
    Feed {
        name: "delta_changes",
        signs: &[&["_change_type", "_commit_version", "_commit_timestamp"]],
        own_columns: &["_commit_version", "_commit_timestamp"],
        time: FeedTime::Column("_commit_timestamp"),
        position: &[("_commit_version", Log)],
        ties: Ties::Update,
        deletes_column: "_change_type",
        // An update that changes the key deletes the old one.
        deleted: Some(&["delete", "update_preimage"]),
        ..PLAIN
    },
    Feed {
        name: "snowflake_stream",
        signs: &[&["METADATA$ACTION"]],
        own_columns: &["metadata$*"],
        ties: Ties::Update,
        escapes_unquoted: true,
        deletes_column: "METADATA$ACTION",
        ..PLAIN
    },
];

impl Feed {
    pub fn owns(&self, name: &ColumnName) -> bool {
        let matches = |own: &&str| {
            own.strip_suffix('*').map_or(name.folded() == *own, |start| name.folded().starts_with(start))
        };
        self.own_columns.iter().any(matches)
    }
}

impl Envelope {
    /// Whether fields are taken out of a column of this name.
    pub fn opens(&self, name: &ColumnName) -> bool {
        let is_named = [Some(self.row), self.old_row].contains(&Some(name.folded()));
        let is_wrapper = self.is_connect && ["payload", "value"].contains(&name.folded());
        is_named || is_wrapper || self.lifts.iter().any(|(path, _)| name.rest_of(path).is_some())
    }
}
