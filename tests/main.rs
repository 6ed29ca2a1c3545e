//! Every integration test, in one binary so that it is linked once.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::disallowed_methods)]

mod cases;
mod commands;
mod drops;
mod engine;
mod faults;
mod formats;
mod layers;
mod property;
mod repairs;
mod stores;
mod support;
mod tables;
mod worker;
