//! AWS's credentials, and the few calls that weir makes with them.

mod credentials;
mod machine;
pub mod msk;
mod place;
