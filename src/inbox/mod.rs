//! Where a worker's drops come from, and what becomes of them once they are applied or rejected.

#[cfg(feature = "databases")]
mod fetched;
mod followed;
mod kept;
mod moved;
pub mod readiness;
mod rejection;
mod seam;
pub mod undone;

#[cfg(feature = "databases")]
pub use fetched::DatabaseInbox;
pub use followed::FollowedTable;
pub use kept::KeptFolder;
pub use moved::{APPLIED, ARCHIVES, DISMISSED, MovedFolder, REJECTED, is_drop, list_drops};
pub use readiness::Wait;
pub use rejection::{Rejection, RejectionCount};
pub use seam::{FetchDemand, Inbox, Verdict};
pub use undone::UndoneDrop;
