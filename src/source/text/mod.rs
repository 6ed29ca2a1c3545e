//! Values that arrive as text: numbers, dates, booleans and JSON, and how their types are inferred.

mod cells;
pub mod columns;
mod dates;
pub mod literals;
pub mod marks;
mod numbers;
mod profile;
mod shape;
mod spelling;
mod values;
pub mod words;

pub use cells::{Text, TextBuilder};
pub use dates::Moment;
pub use literals::{FieldIndex, Members, Scalar};
pub use numbers::is_non_finite;
pub use profile::ScalarProfile;
pub use shape::{FieldProfiles, ShapeFault, ShapeSurveyor, ValueProfile};
pub use spelling::{Notation, Proofs, Spelling};
pub use words::NULLS;
