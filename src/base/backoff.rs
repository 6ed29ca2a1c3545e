//! The pauses between tries.

use std::time::Duration;

const FIRST: Duration = Duration::from_millis(20);
const LONGEST: Duration = Duration::from_secs(2);

/// The pause after so many failed tries. It doubles up to a limit, and is partly random so that rivals fall
/// out of step.
pub fn pause_after(tries: u32) -> Duration {
    let full = FIRST.saturating_mul(2u32.saturating_pow(tries.saturating_sub(1))).min(LONGEST);
    full.mul_f64(0.5 + f64::from(uuid::Uuid::new_v4().as_bytes()[0]) / 512.0)
}
