//! One partition's offsets: where its owner resumes, what is settled, and what is committed with the watermark.

mod bookmark;
mod claim;
mod committer;
mod grant;
mod log_end;
mod log_watch;
mod metadata;
mod partitions;
mod refused;
mod stretches;
mod watermark;

pub use self::bookmark::Bookmark;
pub use self::claim::{Basis, Claim, LogId, ids_differ};
pub use self::committer::{Commit, Committer};
pub use self::log_watch::{Finding, LogWatch, Offsets};
pub use self::partitions::{Ledger, Ledgers, LogFate, Phase};
pub use self::stretches::{Fate, Obstacle, Versions, deciding};
