//! What we would do for one caller and why, and where its last boot stopped.

mod diagnosis;
mod explanation;
mod sources;

pub use diagnosis::diagnose;
pub use explanation::{Explanation, explain};
pub use sources::ValueSource;
