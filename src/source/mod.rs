//! Drops: opening their files, matching their columns to the table's, and checking their rows.

mod checks;
mod columns;
mod digest;
mod fault;
mod feeds;
mod file;
mod formats;
mod open;
mod reader;
mod text;

pub use checks::bad_rows::{BadRows, ConflictCause, RowConflict};
pub use checks::checked::{CheckedBatch, RowChecks};
pub use checks::schema_plan::{DropPurpose, SchemaPlan};
pub use checks::timing::{DropTimeSource, TimeLimit};
pub use checks::{file_order, timing};
pub use digest::{DropRowDigest, DropStats};
pub use fault::{BadRowList, CellFault};
pub use feeds::deletes;
pub use formats::{Completeness, DecodeOptions, FileGroup, Guess, completeness_of, format_of};
pub use open::delta_rows::DeltaRows;
pub use open::drop::{DropOpener, FetchStep, OpenDrop, OwnFiles};
pub use open::files::data_files;
pub use open::identity::{BLOCK_BYTES, ContentBlock, DropContent};
pub use open::plain::{PlainColumn, PlainPiece, PlainRows, WantedColumn};
pub use open::stack::Stack;
pub use open::{files, routed, stack};
pub use reader::{DropBatch, DropReader};
pub use text::NULLS;
