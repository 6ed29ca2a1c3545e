//! The configuration file and the migrations, parsed once into values that cannot be invalid.

mod csv;
mod migrations;
mod portable;
mod project;
mod roles;
mod section;
mod staging;
mod table;
#[cfg(test)]
mod tests;

pub use csv::CsvSettings;
pub use migrations::{Migration, MigrationStep};
pub use portable::PortableConfig;
pub use project::Config;
pub use section::parse_duration;
pub use staging::{AfterApply, OnReject, StagingSettings};
pub use table::{
    CurrentValues, DeleteSettings, DeletionStyle, EndOffset, FillNulls, HistoryColumnSettings, MODES,
    MissingColumns, Mode, NewColumns, Repeats, STYLES, TableConfig,
};
