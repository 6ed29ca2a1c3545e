//! Tables that other writers and earlier releases have made.

mod other_writers;
mod released;
mod table_features;
