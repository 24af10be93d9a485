//! The bridge's calls to Kafka as a consumer: its partitions, their records and their commits.

mod assignment;
mod commits;
mod fetcher;
mod first_offsets;
mod offset_checks;
pub mod orders;
mod refetcher;
mod takeover;

pub use self::assignment::Assignment;
pub use self::commits::Commits;
pub use self::fetcher::Fetcher;
pub use self::first_offsets::FirstOffsets;
pub use self::offset_checks::{Checked, OffsetChecks};
pub use self::refetcher::Refetcher;
pub use self::takeover::renamed;
