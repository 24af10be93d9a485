//! One replica's share of a limit on calls, which changes as partitions move.

use std::num::NonZeroU32;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use governor::clock::Clock;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};

use crate::telemetry::lock;

struct RateShare {
    fraction: f64,
    limiter: DefaultDirectRateLimiter,
}

pub struct CallRate {
    per_second: f64,
    share: Mutex<RateShare>,
    waiters: AtomicUsize,
}

/// It starts with no call to spare, so that a change of share adds none.
fn limiter(per_second: f64) -> DefaultDirectRateLimiter {
    // Timers are too coarse to release calls one by one, so a fiftieth of a second's worth may go together.
    let burst = NonZeroU32::new((per_second / 50.0) as u32).unwrap_or(NonZeroU32::MIN);
    let period = Duration::from_secs_f64((per_second - f64::from(burst.get() - 1)).recip());
    let quota = Quota::with_period(period).unwrap_or(Quota::per_second(NonZeroU32::MAX));
    let limiter = RateLimiter::direct(quota.allow_burst(burst));
    let _ = limiter.check_n(burst);
    limiter
}

impl CallRate {
    pub fn new(per_second: u32) -> Self {
        let per_second = f64::from(per_second);
        let share = RateShare { fraction: 1.0, limiter: limiter(per_second) };
        Self { per_second, share: share.into(), waiters: AtomicUsize::new(0) }
    }

    /// Returns the calls a second that this gives.
    pub fn set_share(&self, fraction: f64) -> f64 {
        let fraction = fraction.clamp(1e-6, 1.0);
        let mut share = lock(&self.share);
        if share.fraction != fraction {
            *share = RateShare { fraction, limiter: limiter(self.per_second * fraction) };
        }
        self.per_second * fraction
    }

    fn check(&self) -> Result<(), Duration> {
        let limiter = &lock(&self.share).limiter;
        limiter.check().map_err(|not_until| not_until.wait_time_from(limiter.clock().now()))
    }

    /// For a call with a deadline, which must not wait once it is made. Fails with the time to wait.
    pub fn try_take(&self) -> Result<(), Duration> {
        // They go first, or a backlog would starve them.
        if self.waiters.load(Ordering::Relaxed) > 0 {
            return Err(Duration::from_millis(5));
        }
        self.check()
    }

    pub(super) async fn take(&self) {
        let _waiter = Waiter::new(&self.waiters);
        while let Err(pause) = self.check() {
            tokio::time::sleep(pause).await;
        }
    }
}

struct Waiter<'a>(&'a AtomicUsize);

impl<'a> Waiter<'a> {
    fn new(count: &'a AtomicUsize) -> Self {
        count.fetch_add(1, Ordering::Relaxed);
        Self(count)
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}
