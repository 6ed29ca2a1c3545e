//! Files that their owner may replace at any time, as those of a drop are: their state when they were listed,
//! and reads that fail once it has changed.

mod disk_file;
mod open_files;
mod set;
mod stamp;
mod tagged_object;

pub use set::{DEEPEST, FileSet, PortableFileSet, find_local};
pub use stamp::{FileStamp, has_tag};
pub use tagged_object::TaggedObject;
