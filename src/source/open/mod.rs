//! From the files of a drop to its columns and row groups.

pub mod databricks;
pub mod delta_rows;
pub mod drop;
pub mod files;
pub mod folder_columns;
pub mod identity;
pub mod null_words;
pub mod parts;
pub mod plain;
pub mod routed;
pub mod stack;
pub mod totals;
