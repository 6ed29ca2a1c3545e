//! The feed that `replicate` makes of PostgreSQL's log.

use super::feeds::{Feed, FeedTime, PLAIN};
use crate::schema::log_position::PositionPart::{Log, Within};

pub const OPERATION: &str = "(operation)";
pub const COMMITTED_AT: &str = "(committed at)";
/// The time of the snapshot that the changes follow. After a restore, a log's positions may begin anew.
pub const EPOCH: &str = "(epoch)";
pub const COMMIT: &str = "(commit)";
/// The change's number in its transaction.
pub const CHANGE: &str = "(change)";
pub const KEPT: &str = "(kept)";

pub static FEED: Feed = Feed {
    name: "replicate",
    own_columns: &[OPERATION, COMMITTED_AT, EPOCH, COMMIT, CHANGE, KEPT],
    time: FeedTime::Column(COMMITTED_AT),
    position: &[(EPOCH, Log), (COMMIT, Within), (CHANGE, Within)],
    kept_cells: Some(KEPT),
    deletes_column: OPERATION,
    deleted: Some(&["d"]),
    insertion: Some("c"),
    truncation: Some("t"),
    ..PLAIN
};
