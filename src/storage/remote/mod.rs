//! What all object stores have in common: objects that are told apart by their ETags, and that cannot be
//! renamed.

mod landing;
mod tagged;

pub use landing::RemoteLanding;
pub use tagged::TaggedObject;
