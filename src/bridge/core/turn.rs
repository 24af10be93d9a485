//! The order of a route's loop. The driver and the simulation both run it.

use anyhow::Result;

use super::offsets::Commit;
use super::state::Core;
use crate::now::Now;

/// What surrounds a core.
pub trait Io {
    fn now(&self) -> Now;
    fn core(&mut self) -> &mut Core;
    /// Gives the core a burst of records from the group's consumer. Returns whether more is there at once.
    fn fetch(&mut self) -> Result<bool>;
    /// The same from the second reader.
    fn refetch(&mut self) -> bool;
    /// Adopts partitions and hands them over, and gives the core what Kafka says of their offsets.
    fn follow_partitions(&mut self) -> Result<()>;
    /// Gives the core the outcomes of its calls, commits and dead letters.
    fn take_answers(&mut self);
    fn begin_due_calls(&mut self);
    fn begin_commit(&mut self, commit: Commit);
}

/// Returns whether the next turn should follow at once.
pub fn turn(io: &mut impl Io) -> Result<bool> {
    let mut has_more = false;
    if !io.core().is_handing_over() {
        has_more = io.fetch()? | io.refetch();
        io.follow_partitions()?;
    }
    exchange(io);
    Ok(has_more)
}

/// All of a turn that is left during a handover.
pub fn exchange(io: &mut impl Io) {
    io.take_answers();
    io.begin_due_calls();
    let now = io.now();
    if let Some(commit) = io.core().poll_commit(now) {
        io.begin_commit(commit);
    }
}
