//! The mirror's decisions. They take the time as an argument, and reach the servers only through [`Servers`].

mod ack;
mod announced;
mod coverage;
mod discovery;
mod draft;
mod ends;
mod followed;
mod pacing;
mod servers;
#[cfg(test)]
mod simulation;
mod stuck;
mod tracker;
mod updates;
mod visit;

pub use self::coverage::Coverage;
pub use self::discovery::{Discovery, Listed, Needs, ScanSpan};
pub use self::draft::{CopyRules, Encoder};
pub use self::followed::OpenRun;
pub use self::pacing::{Line, News};
pub use self::servers::{ChainWrite, Copied, Servers};
pub use self::stuck::{Stuck, WriteError};
pub use self::tracker::Tracker;
pub use self::visit::{Visit, Visited};
