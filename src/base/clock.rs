//! The clock. Nothing else asks the system for the time.

use std::sync::Arc;

use chrono::{DateTime, Utc};

/// Where annals learns what time it is.
#[derive(Clone)]
pub struct Clock(Arc<dyn Fn() -> DateTime<Utc> + Send + Sync>);

impl Clock {
    #[allow(clippy::disallowed_methods, reason = "this is the one place that asks the system")]
    pub fn system() -> Self {
        Self(Arc::new(Utc::now))
    }

    pub fn ahead_by(self, hours: usize) -> Self {
        let shift = chrono::TimeDelta::try_hours(hours as i64).unwrap_or_default();
        Self(Arc::new(move || self.now().checked_add_signed(shift).unwrap_or(DateTime::<Utc>::MAX_UTC)))
    }

    pub fn now(&self) -> DateTime<Utc> {
        (self.0)()
    }
}
