//! The mirror's decisions. They take the time as an argument, and reach the servers only through [`Servers`].

mod ack;
mod announced;
mod coverage;
mod discovery;
mod draft;
mod followed;
mod now;
mod pacing;
mod reading;
mod roster;
mod servers;
#[cfg(test)]
mod simulation;
mod stuck;
mod updates;
mod visit;

pub use coverage::Coverage;
pub use discovery::{Discovery, Listed, Needs, Span};
pub use draft::{Encoder, Rules};
pub use now::Now;
pub use pacing::{Line, News};
pub use reading::OpenRun;
pub use roster::Roster;
pub use servers::{Copied, Servers};
pub use stuck::{Stuck, WriteError};
pub use visit::{Visit, Visited};
