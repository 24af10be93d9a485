//! The bridge's decisions, with no I/O: records, answers and the time come in, and calls and commits go out.
//!
//! [`Core`] is the only way in. Inputs are its `handle_*` methods, and outputs its `poll_*` methods.

mod absence;
mod arrival;
mod asides;
mod body;
mod bookmark;
mod call;
mod catch_up;
mod claim;
mod committer;
mod dispatcher;
mod envelope;
mod guard;
mod ids;
mod lane;
mod lanes;
mod ledger;
mod ledgers;
mod log_end;
mod log_watch;
mod now;
mod open_offsets;
mod overflow;
mod parcel;
mod pass;
mod pauses;
mod queue;
mod read_to_end;
mod settings;
#[cfg(test)]
mod simulation;
mod state;
mod step;
mod stretches;
mod throttle;
mod waiting_room;
mod windows;

pub use arrival::Arrival;
pub use bookmark::Bookmark;
pub use call::{Answer, Call, Destination, DueCall, Found, Outgoing};
pub use claim::{Basis, Claim, LogId, ids_differ};
pub use committer::Commit;
pub use dispatcher::Dropped;
pub use envelope::{Entries, Envelope, Opening};
pub use guard::HistorySize;
pub use ids::{CaseId, LaneId, Slot};
pub use lane::Lane;
pub use log_watch::{Finding, Offsets};
pub use now::Now;
pub use parcel::Kind;
pub use settings::{Case, Settings};
pub use state::{Core, Room, Standing};
pub use stretches::{Fate, Obstacle, Versions, deciding};
