//! Lets the thread that runs accumulators see their state, to which the SDK gives no way in.

use std::cell::RefCell;
use std::sync::Arc;

use super::state::{OutgoingBatch, State};

#[derive(Clone)]
pub struct RunName {
    pub workflow_id: String,
    pub run_id: String,
    pub first_run_id: String,
    /// Milliseconds since 1970.
    pub started_at: i64,
}

/// Nothing that it does may reach the workflow's decisions.
pub trait Observer {
    fn loaded(&self, _run: &RunName, _state: &State) {}
    fn changed(&self, _run: &RunName, _state: &State, _is_replaying: bool) {}
    /// The activity has given a batch up. A replay does not tell it again.
    fn batch_failed(&self, _run: &RunName, _state: &State, _batch: &OutgoingBatch, _error: &str) {}
    /// The run leaves memory.
    fn dropped(&self, run: &RunName, state: &mut State);
}

thread_local! {
    static CURRENT: RefCell<Option<Arc<dyn Observer>>> = const { RefCell::new(None) };
}

pub fn current() -> Option<Arc<dyn Observer>> {
    CURRENT.with_borrow(Clone::clone)
}

/// Observes the runs that this thread loads from now on, until it is dropped.
pub struct Observing;

impl Observing {
    pub fn start(observer: Arc<dyn Observer>) -> Self {
        CURRENT.set(Some(observer));
        Self
    }
}

impl Drop for Observing {
    fn drop(&mut self) {
        CURRENT.set(None);
    }
}
