//! Drops: finding them in staging, opening their files, matching their columns to the table's, and checking
//! their rows.

mod checked;
mod column;
mod connect;
mod databricks;
pub mod deletes;
mod delta_rows;
mod digest;
mod envelope;
mod file;
mod files;
mod folder_columns;
mod followed;
mod formats;
mod identity;
mod lift;
mod null_words;
mod open;
mod origins;
mod parts;
mod reader;
pub mod readiness;
pub mod routed;
mod schema_plan;
pub mod stack;
pub mod staging;
mod text;
pub mod timing;
mod totals;
mod unchanged;

pub use checked::{CheckedBatch, RowChecks};
pub use delta_rows::DeltaRows;
pub use digest::{DropRowDigest, DropStats};
pub use files::data_files;
pub use formats::{FileGroup, Guess, TableKnowledge, format_of};
pub use identity::{BLOCK_BYTES, ContentBlock, DropContent};
pub use open::OpenDrop;
pub use reader::{DropBatch, DropReader};
pub use readiness::Wait;
pub use schema_plan::{DropPurpose, SchemaPlan};
pub use stack::Stack;
pub use staging::{APPLIED, REJECTED, Staging};
pub use text::NULLS;
pub use timing::{DropTimeSource, TimeLimit};
