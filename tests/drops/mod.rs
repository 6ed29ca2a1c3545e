//! What a drop's rows and columns do to a table.

mod bad_rows;
mod batches;
mod checks;
mod columns;
mod feeds;
mod following;
mod migrations;
mod stacked;
mod stamps;
mod types;
