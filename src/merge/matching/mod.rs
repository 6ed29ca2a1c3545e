//! Stage 2: finds the keys that a drop may change, from digests alone. The other keys cost nothing more.

mod keys;
mod waves;

pub use keys::{MatchedBucket, TouchedKey};
pub use waves::Waves;
