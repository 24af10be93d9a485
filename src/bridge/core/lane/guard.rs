//! The history guard: decides when to measure a workflow's history, and holds its lane past the mark.

/// A history's size, or the mark at which a lane is held.
#[derive(Clone, Copy, Debug, Default)]
pub struct HistorySize {
    pub bytes: i64,
    pub events: i64,
}

/// The most that all replicas together send between two measurements.
const MAX_CREDIT_BYTES: i64 = 2 << 20;
const MAX_CREDIT_SIGNALS: i64 = 100;
/// A signal, and the workflow task that follows it.
const EVENTS_A_SIGNAL: i64 = 4;

/// What a lane may send before it must measure again.
pub struct Credit {
    bytes: i64,
    signals: i64,
    /// Nothing was sent since a measurement under the mark, so one signal of any size may go.
    measured: bool,
}

impl Credit {
    /// A new lane knows nothing of its workflow, and to measure first would double the calls for small groups.
    /// So its credit is random. A full signal is always measured first; a trickle through lanes that come and
    /// go is measured once in 50 signals or 128 KiB on average, with no memory kept of it.
    pub fn unknown(mark: HistorySize, random: &mut fastrand::Rng) -> Self {
        let (most_bytes, most_signals) =
            ((mark.bytes / 64).clamp(1, 128 << 10), (mark.events / 64).clamp(1, 50));
        Self { bytes: random.i64(0..most_bytes), signals: random.i64(0..most_signals), measured: false }
    }

    /// None where the history has reached the mark. `share` is this replica's part of the workflow's traffic.
    pub fn measured(size: HistorySize, mark: HistorySize, share: f64) -> Option<Self> {
        let own = |room: i64| (room as f64 * share) as i64;
        (size.bytes < mark.bytes && size.events < mark.events).then(|| Self {
            bytes: own((mark.bytes - size.bytes).min(MAX_CREDIT_BYTES)),
            signals: own(((mark.events - size.events) / EVENTS_A_SIGNAL).min(MAX_CREDIT_SIGNALS)),
            measured: true,
        })
    }

    pub fn none() -> Self {
        Self { bytes: 0, signals: 0, measured: false }
    }

    pub fn covers(&self, bytes: usize) -> bool {
        self.measured || (self.signals > 0 && self.bytes >= bytes as i64)
    }

    pub fn spend(&mut self, bytes: usize) {
        *self = Self { bytes: self.bytes - bytes as i64, signals: self.signals - 1, measured: false };
    }
}
