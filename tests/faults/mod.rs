//! Failed storage calls, crashes, races and damage.

mod crashes;
mod damage;
pub mod storage_calls;
mod wrong_commits;
