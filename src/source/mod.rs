//! Drops: finding them in staging, opening their files, matching their columns to the table's, and checking their rows.

mod deletes;
mod file;
mod files;
mod folder_columns;
mod formats;
mod identity;
mod open;
mod pass;
mod reader;
pub mod readiness;
pub mod routed;
mod scan;
mod schema_plan;
pub mod staging;
mod text;
pub mod timing;

pub use file::is_parquet;
pub use files::data_files;
pub use formats::NULLS;
pub use identity::{BLOCK_BYTES, ContentBlock, DropContent};
pub use open::{OpenDrop, in_order};
pub use reader::{DropBatch, DropReader};
pub use scan::{DropRowDigest, DropScan, DropStats, Scanning, Sift};
pub use schema_plan::{DropPurpose, SchemaPlan};
pub use staging::{APPLIED, REJECTED, Staging};
pub use timing::{DropTimeSource, TimeLimit};
