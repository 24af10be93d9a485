//! How much of Temporal's limits a run has used, and the marks at which that matters.

/// The run's own marks for rolling over. The server's suggestion ignores signals and updates.
const CONTINUE_AT: Usage = Usage { signals: 2000, updates: 1000, bytes: 4 << 20, has_large_payloads: false };
const CONTINUE_AT_EVENTS: u32 = 4096;
/// Polls are turned away here, where a long activity keeps the run from rolling over.
const REFUSE_POLLS_AT: Usage =
    Usage { signals: u64::MAX, updates: 1900, bytes: 32 << 20, has_large_payloads: false };
/// A backlog of tiny batches could reach the limits of a history. From here batches are as large as they can be.
const EMERGENCY_EVENTS: u32 = 40_000;
const EMERGENCY_BYTES: usize = 24 << 20;

/// What the server says of the run.
#[derive(Clone, Copy, Default)]
pub struct Run {
    pub now: u64,
    pub events: u32,
    pub is_next_run_suggested: bool,
}

#[derive(Default)]
pub struct Usage {
    pub signals: u64,
    pub updates: u64,
    pub bytes: usize,
    /// Some are in external storage.
    pub has_large_payloads: bool,
}

impl Usage {
    /// One that is in external storage ends the run soon, and brings the history no nearer to a limit.
    pub fn add_payload(&mut self, bytes: usize) {
        self.bytes += if self.has_large_payloads { bytes.min(CONTINUE_AT.bytes) } else { bytes };
    }

    fn reaches(&self, mark: &Self) -> bool {
        self.signals >= mark.signals || self.updates >= mark.updates || self.bytes >= mark.bytes
    }

    pub fn takes_polls(&self) -> bool {
        !self.reaches(&REFUSE_POLLS_AT)
    }

    pub fn calls_for_next_run(&self, run: Run) -> bool {
        // A run that has had no input would only carry the same state into the same suggestion.
        let has_had_input = self.signals + self.updates > 0;
        has_had_input
            && (run.is_next_run_suggested || run.events >= CONTINUE_AT_EVENTS || self.reaches(&CONTINUE_AT))
    }

    pub fn is_emergency(&self, run: Run) -> bool {
        run.events >= EMERGENCY_EVENTS || self.bytes >= EMERGENCY_BYTES
    }
}
