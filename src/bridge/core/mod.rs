//! The bridge's decisions, with no I/O: records, answers and the time come in, and calls and commits go out.
//!
//! [`Core`] is the only way in. Inputs are its `handle_*` methods, and outputs its `poll_*` methods.

mod backlog;
mod clock;
mod dispatch;
mod handover;
mod ids;
mod lane;
mod offsets;
mod running;
mod settings;
#[cfg(test)]
mod simulation;
mod state;
mod turn;
mod views;

pub use self::clock::Ending;
pub use self::dispatch::{
    Answer, Call, DeliveredKeys, Destination, Dropped, DueCall, Found, LastFound, Orders, Outgoing, Position,
};
pub use self::ids::{CaseId, LaneId, PartitionId};
pub use self::lane::{Arrival, Chunk, ChunkKind, Entries, Envelope, HistorySize, Lane, Opening, Part, Wait};
pub use self::offsets::{
    Basis, Bookmark, Commit, Fate, LogFate, LogFinding, LogId, Obstacle, Offsets, ResumePoint, Versions,
    deciding, ids_differ,
};
pub use self::running::{Claims, Watch, WatchOrder};
pub use self::settings::{CallPolicy, CaseSettings, Lookup, Settings};
pub use self::state::{Core, Room};
pub use self::turn::{Io, exchange, turn};
