//! AWS's credentials, and the few calls that weir makes with them.

mod credentials;
mod glue;
mod machine;
pub mod msk;
mod place;

pub use glue::Glue;
