//! AWS's credentials, and the few calls that weir makes with them.

mod credentials;
mod glue;
mod machine;
pub mod msk;
mod place;
mod s3;

pub use glue::Glue;
pub use s3::{S3, S3Error};
