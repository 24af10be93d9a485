//! One partition's offsets: where its owner resumes, what is settled, and what is committed with the watermark.

mod bookmark;
mod committer;
mod grant;
mod log_end;
mod log_watch;
mod metadata;
mod partitions;
mod refused;
mod resume;
mod stretches;
mod watermark;

pub use self::bookmark::Bookmark;
pub use self::committer::{Commit, Committer};
pub use self::log_watch::{LogFinding, LogWatch, Offsets};
pub use self::partitions::{LogFate, PartitionState, Partitions, Phase};
pub use self::resume::{Basis, LogId, ResumePoint, ids_differ};
pub use self::stretches::{Fate, Obstacle, Versions, deciding};
