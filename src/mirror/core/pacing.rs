//! How long a workflow waits for its next visit, and in which line.

use std::time::Duration;

use super::stuck::StuckReason;
use crate::config::Mirror;
use crate::temporal::backoff;

/// A stream that must be polled is looked at after this fraction of the time for which it has been idle.
const IDLE_SHARE: u32 = 8;
/// One whose pause is no longer than this counts as busy.
const BUSY_PAUSE: Duration = Duration::from_secs(1);
/// The longest that a run waits whose tasks keep completing with no event, each of which costs a query.
const FRUITLESS_PAUSE: Duration = Duration::from_secs(2);
/// A task with no event is noted in the checkpoint after this, together with any that follow it.
pub const QUIET_PAUSE: Duration = Duration::from_secs(5);
const LONGEST_BACKOFF: Duration = Duration::from_secs(10);

/// Workflows wait in lines, so that those with news never wait behind the others. The most urgent is first.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Line {
    /// It has news, or is busy.
    Prompt,
    /// It may have news.
    Idle,
    /// Its news would be told. This look is for what nothing else catches.
    Sweep,
    /// Its visits can take a whole timeout each.
    Stuck,
}

impl Line {
    pub const ALL: [Self; 4] = [Self::Prompt, Self::Idle, Self::Sweep, Self::Stuck];
}

/// How an open run's news is learnt.
#[derive(Clone, Copy, PartialEq)]
pub enum News {
    Hints,
    LongPoll,
    Polling,
}

pub struct Pacing {
    interval: Duration,
    longest_interval: Duration,
    random: fastrand::Rng,
}

impl Pacing {
    pub fn new(settings: &Mirror, seed: u64) -> Self {
        let interval = settings.poll_interval.0;
        let longest_interval = settings.max_poll_interval.0.max(interval);
        Self { interval, longest_interval, random: fastrand::Rng::with_seed(seed) }
    }

    pub fn soon(&self) -> (Line, Duration) {
        (Line::Prompt, self.interval)
    }

    /// It is still looked at meanwhile, in case that its run has ended.
    pub fn when_resting(&self, pause: Duration) -> (Line, Duration) {
        (Line::Prompt, pause.clamp(self.interval, self.longest_interval))
    }

    pub fn when_caught_up(&self, news: News, idle_time: Duration) -> (Line, Duration) {
        if news != News::Polling {
            return (Line::Sweep, self.longest_interval);
        }
        let pause = (idle_time / IDLE_SHARE).clamp(self.interval, self.longest_interval);
        (if pause <= BUSY_PAUSE.max(self.interval) { Line::Prompt } else { Line::Idle }, pause)
    }

    pub fn when_stuck(
        &mut self,
        reason: StuckReason,
        failures: u32,
        stuck_time: Duration,
    ) -> (Line, Duration) {
        let mut pause = backoff(failures, LONGEST_BACKOFF, &mut self.random);
        // At that limit, events are still copied.
        if reason != StuckReason::AckLimit {
            pause = pause.max((stuck_time / IDLE_SHARE).min(self.longest_interval));
        }
        (Line::Stuck, self.interval + pause)
    }

    /// For a workflow that is known to have changed. The pause counts from its last visit's start.
    pub fn on_news(&self, news: News, idle_time: Duration, stuck: Option<StuckReason>) -> (Line, Duration) {
        match (stuck, news) {
            (Some(reason), _) if reason.may_pass() || reason == StuckReason::AckLimit => {
                (Line::Stuck, BUSY_PAUSE.max(self.interval))
            }
            (_, News::LongPoll) => {
                (Line::Prompt, (idle_time / IDLE_SHARE).min(FRUITLESS_PAUSE).max(self.interval))
            }
            _ => self.soon(),
        }
    }
}
