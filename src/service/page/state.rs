//! What the page's requests share.

use std::sync::Arc;

use parking_lot::RwLock;

use crate::ops::Catalog;
use crate::service::metrics::Metrics;

#[derive(Clone)]
pub struct PageState {
    /// Replaced by a reload.
    pub catalog: Arc<RwLock<Catalog>>,
    pub metrics: Arc<Metrics>,
    pub is_loopback: bool,
}
