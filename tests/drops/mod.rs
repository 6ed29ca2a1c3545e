//! What a drop's rows and columns do to a table.

mod bad_rows;
mod batches;
mod checks;
mod clock;
mod columns;
mod feeds;
mod following;
mod losses;
mod migrations;
mod new_keys;
mod resyncs;
mod stacked;
mod stamps;
mod transforms;
mod types;
mod unknown_values;
