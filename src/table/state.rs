//! A table at one version: what Delta's log says, and what annals remembers.

use crate::delta::Snapshot;
use crate::state::Manifest;

#[derive(Clone)]
pub struct TableState {
    pub snapshot: Snapshot,
    pub manifest: Manifest,
}
