//! The configuration file and the migrations, parsed once into values that cannot be invalid.

mod checks;
mod csv;
mod databases;
mod deletes;
mod feeds;
mod fetch;
mod history_columns;
mod include;
mod migrated;
mod migrations;
mod overlaps;
mod placeholders;
mod portable;
mod project;
mod read_table;
pub mod replication;
mod roles;
mod section;
mod service;
mod settings;
mod snapshots;
mod staging;
mod storage;
mod table;
#[cfg(test)]
mod tests;
mod timing;
mod toml_file;
mod transforms;
mod written;

pub use checks::CheckSettings;
pub use csv::{CsvDialect, CsvSettings};
#[cfg(not(feature = "databases"))]
pub use databases::databases_not_built;
pub use databases::{DatabaseConfig, is_postgres_url};
pub use deletes::{DeleteSettings, DeletionTime, REMOVED_COLUMN};
pub use feeds::{Envelope, FEEDS, Feed, FeedTime, PATH_COLUMN, Ties};
pub use history_columns::{EndOffset, FlagValues, HistoryBounds, HistoryColumnSettings, SurrogateType};
pub use migrated::declared_columns;
pub use migrations::{AddedKey, Migration, MigrationStep};
pub use placeholders::Placeholders;
pub use portable::PortableConfig;
pub use project::Config;
pub use service::Secret;
pub use settings::json_schema;
pub use snapshots::settings_for_drop;
pub use staging::{AfterApply, OnReject, SourceStart, StagingSettings};
pub use table::{FillNulls, MissingColumns, NewColumns, TableConfig};
pub use toml_file::read_text;
pub use written::{from_word, parse_duration, parse_encoding, word};
