//! Notices that the process was frozen, or its machine suspended.
//!
//! A replica that is stopped past its group timeout loses its partitions. What it had queued must not reach Temporal
//! when it wakes. Deadlines cannot see to that, since `Instant` stands still while a machine is suspended.

use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant, SystemTime};

use crate::telemetry::lock;

const BEAT: Duration = Duration::from_millis(200);
/// A silence this long is a freeze. It is well under the shortest group timeout that brokers allow by default.
const FREEZE: Duration = Duration::from_secs(2);
/// The wall clock goes on, or is set forward, over a suspension. It gains nothing like this by drift.
const SUSPENSION: Duration = Duration::from_millis(500);

/// The time between two freezes.
#[derive(Clone, Copy, PartialEq)]
pub struct Waking(u64);

struct Pulse {
    beat_at: Instant,
    wall_time: SystemTime,
    waking: Waking,
}

static PULSE: LazyLock<Mutex<Pulse>> = LazyLock::new(|| {
    std::thread::spawn(|| {
        loop {
            std::thread::sleep(BEAT);
            Waking::current();
        }
    });
    Mutex::new(Pulse { beat_at: Instant::now(), wall_time: SystemTime::now(), waking: Waking(0) })
});

impl Waking {
    pub fn current() -> Self {
        let mut pulse = lock(&PULSE);
        let (now, wall_time) = (Instant::now(), SystemTime::now());
        let silence = now - pulse.beat_at;
        let wall_silence = wall_time.duration_since(pulse.wall_time).unwrap_or_default();
        if silence > FREEZE || wall_silence > silence + SUSPENSION {
            pulse.waking.0 += 1;
        }
        pulse.beat_at = now;
        pulse.wall_time = wall_time;
        pulse.waking
    }
}
