//! Every integration test, in one binary so that it is linked once.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::disallowed_methods)]

mod bad_rows;
mod batches;
mod bulk;
mod cases;
mod checks;
mod chunks;
mod cluster;
mod columns;
mod commands;
mod containers;
mod crashes;
mod credentials;
mod csv;
mod damage;
mod encodings;
mod examples;
mod faults;
mod feeds;
mod file_sizes;
mod following;
mod formats;
mod fuzz;
mod init;
mod json;
mod landing;
mod late_cost;
mod layers;
mod lookups;
mod maintenance;
mod migrations;
mod misreads;
mod other_writers;
mod page;
mod property;
mod reading;
mod s3;
mod service;
mod splicing;
mod stacked;
mod staging;
mod support;
mod types;
mod verify;
mod wrong_commits;
