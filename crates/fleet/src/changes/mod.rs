//! What operators write. Each write is made, reviewed as a whole, and then kept or undone.

mod change_set;
mod diff;
mod installs;
mod instances;
mod prune;
mod receipt;
mod review;
mod writes;

pub use diff::FieldChange;
pub use installs::InstallOrder;
pub use prune::Prune;
pub use receipt::{Change, Outcome, Receipt, Subject, Warning};
pub use writes::{Changes, Request};
