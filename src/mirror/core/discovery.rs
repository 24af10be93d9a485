//! Which runs to ask the visibility store for, and when.
//!
//! The store can lag by any time. So scans look back from the newest change that they have seen, not from the present.

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::config::Mirror;
use crate::now::Now;
use crate::wire::checkpoint::Checkpoint;

/// Between two scans. While nothing changes it is twice this.
const BUSY_INTERVAL: Duration = Duration::from_millis(500);
const REVIEW_INTERVAL: Duration = Duration::from_secs(30);
/// The open runs are listed again after this for each of them, which is about a page for each review.
const OPEN_RUN_PAUSE: Duration = Duration::from_millis(30);
/// A run that the store lists far out of turn, or that comes to match the query, is found within about this.
const SECOND_LOOK: Duration = Duration::from_secs(300);
/// How far the store's order may differ from that of the changes: for a scan, and for a review.
const OVERLAP_MS: i64 = 5_000;
const REVIEW_OVERLAP_MS: i64 = 30_000;
/// With no change for this long, scans stop listing the last ones again and again.
const PROBE_MS: i64 = 15_000;

#[derive(Clone, Debug, Default)]
pub struct Listed {
    pub workflow_id: String,
    pub run_id: String,
    pub started_at: i64,
    pub closed_at: Option<i64>,
    /// It continued as new, and so did not end its chain.
    pub has_continued: bool,
    pub has_short_history: bool,
}

impl Listed {
    /// The run that the checkpoint names, of which no more is known.
    pub fn of_chain(chain: &Checkpoint) -> Self {
        let (workflow_id, run_id) = (chain.workflow_id.clone(), chain.run_id.clone());
        Self { workflow_id, run_id, started_at: chain.started_at, ..Self::default() }
    }

    pub fn changed_at(&self) -> i64 {
        self.closed_at.unwrap_or(self.started_at)
    }
}

/// The runs that meet any of these. Times are in milliseconds since 1970.
#[derive(Clone, Debug, Default)]
pub struct ScanSpan {
    /// It started or closed since then.
    pub changed_since: i64,
    pub closed_in: Vec<Range<i64>>,
    pub is_open: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum ScanKind {
    /// Only finds whether anything has changed. What it lists is not taken, since earlier runs may lie before it.
    Probe,
    Changes,
    /// Also finds runs that were listed late or came to match the query late, before the horizon passes them.
    Review,
}

pub struct Scan {
    pub span: ScanSpan,
    /// Where it lists all that closed before this time, the horizon may move up to it.
    pub clears_until: Option<i64>,
    kind: ScanKind,
    began: Now,
}

impl Scan {
    pub fn is_probe(&self) -> bool {
        self.kind == ScanKind::Probe
    }
}

/// What the shards need of the next scan.
pub struct Needs {
    /// The lowest of theirs.
    pub horizon: i64,
    pub has_new_shard: bool,
    pub open_workflows: usize,
    /// The start of the earliest run that is announced, unlisted, and holding up another.
    pub awaited_since: Option<i64>,
}

pub struct Discovery {
    checkpoint_ttl: Duration,
    interval: Duration,
    /// An outcome needs only its run's end.
    needs_open_runs: bool,
    /// The latest start or close that has been listed.
    newest: i64,
    /// What that was when the last review ended.
    reviewed: i64,
    /// Runs that closed before this have had their second look.
    looked_again_until: i64,
    last_began: i64,
    review_at: Instant,
    open_listed_at: Instant,
    /// A probe has seen a change.
    is_alerted: bool,
    /// A scan had more runs than there was room for.
    has_left_some: bool,
}

impl Discovery {
    pub fn new(settings: &Mirror, now: Instant) -> Self {
        let has_streams = settings.copy.has_streams();
        Self {
            checkpoint_ttl: settings.checkpoint_ttl.0,
            // Nothing but a list tells of an outcome.
            interval: if has_streams { BUSY_INTERVAL } else { settings.poll_interval.0 },
            needs_open_runs: has_streams,
            newest: 0,
            reviewed: 0,
            looked_again_until: 0,
            last_began: 0,
            review_at: now,
            open_listed_at: now,
            is_alerted: false,
            has_left_some: false,
        }
    }

    pub fn next_scan(&self, needs: &Needs, now: Now) -> Scan {
        let horizon = needs.horizon;
        let awaited_since = needs.awaited_since.map_or(i64::MAX, |since| since.max(horizon));
        if needs.has_new_shard || now.instant >= self.review_at {
            let until = now.wall_millis - self.checkpoint_ttl.as_millis() as i64;
            let open_pause = (OPEN_RUN_PAUSE * needs.open_workflows as u32).min(SECOND_LOOK);
            let second_look =
                self.looked_again_until.max(horizon)..now.wall_millis - SECOND_LOOK.as_millis() as i64;
            let span = if needs.has_new_shard || self.has_left_some {
                ScanSpan { changed_since: horizon, closed_in: Vec::new(), is_open: self.needs_open_runs }
            } else {
                ScanSpan {
                    changed_since: (self.reviewed.min(awaited_since) - REVIEW_OVERLAP_MS).max(horizon),
                    closed_in: [horizon..until, second_look]
                        .into_iter()
                        .filter(|range| !range.is_empty())
                        .collect(),
                    is_open: self.needs_open_runs && now.instant >= self.open_listed_at + open_pause,
                }
            };
            return Scan { span, clears_until: Some(until), kind: ScanKind::Review, began: now };
        }
        let wanted = (self.newest.min(awaited_since) - OVERLAP_MS).max(horizon);
        let recent = self.last_began - PROBE_MS;
        let is_probe = wanted < recent && !self.is_alerted && needs.awaited_since.is_none();
        let (kind, changed_since) =
            if is_probe { (ScanKind::Probe, recent) } else { (ScanKind::Changes, wanted) };
        Scan { span: ScanSpan { changed_since, ..ScanSpan::default() }, clears_until: None, kind, began: now }
    }

    /// `newest` is the latest change among all that it listed. Returns the pause before the next.
    pub fn end_scan(&mut self, scan: &Scan, newest: i64, has_left_some: bool, now: Instant) -> Duration {
        self.last_began = scan.began.wall_millis;
        // A later page can show a change that came after others which an earlier page has missed.
        let newest = newest.min(scan.began.wall_millis);
        self.is_alerted = scan.is_probe() && newest > self.newest;
        if scan.is_probe() {
            return if self.is_alerted { Duration::ZERO } else { 2 * self.interval };
        }
        if scan.kind == ScanKind::Review {
            self.review_at = now + REVIEW_INTERVAL.min(self.checkpoint_ttl);
            self.reviewed = self.newest.max(newest);
            self.looked_again_until = scan.began.wall_millis - SECOND_LOOK.as_millis() as i64;
            self.has_left_some = false;
            if scan.span.is_open {
                self.open_listed_at = now;
            }
        }
        self.newest = self.newest.max(newest);
        self.has_left_some |= has_left_some;
        self.interval
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    const START: i64 = 1_000_000_000;

    /// Each scan of an hour with 100,000 open workflows, in which every scan sees a change at `newest` of its time.
    fn scans(newest: impl Fn(i64) -> i64) -> Vec<(i64, ScanSpan)> {
        let mut now = Now { instant: Instant::now(), wall_millis: START };
        let config = Config::parse("mirrors: {m: {query: q, topic: t}}").unwrap();
        let (mut discovery, mut scans) = (Discovery::new(&config.mirrors["m"], now.instant), Vec::new());
        let mut needs =
            Needs { horizon: 0, has_new_shard: true, open_workflows: 100_000, awaited_since: None };
        while now.wall_millis < START + 3_600_000 {
            let scan = discovery.next_scan(&needs, now);
            let pause = discovery.end_scan(&scan, newest(now.wall_millis), false, now.instant);
            needs.has_new_shard = false;
            needs.horizon = scan.clears_until.unwrap_or(needs.horizon);
            scans.push((now.wall_millis, scan.span));
            now =
                Now { instant: now.instant + pause, wall_millis: now.wall_millis + pause.as_millis() as i64 };
        }
        scans.split_off(1)
    }

    #[test]
    fn reviews_list_a_closed_run_a_few_times_and_once_after_five_minutes() {
        let closed_at = START + 100_000;
        let has_it = |span: &ScanSpan| {
            span.changed_since <= closed_at || span.closed_in.iter().any(|range| range.contains(&closed_at))
        };
        let scans = scans(|now| now);
        let ages = scans.iter().filter(|(at, span)| *at > closed_at + 10_000 && has_it(span));
        let minutes: Vec<i64> = ages.map(|(at, _)| (at - closed_at) / 60_000).collect();
        assert_eq!(minutes, [0, 0, 5]);
        assert_eq!(scans.iter().filter(|(_, span)| span.is_open).count(), 11);
    }

    #[test]
    fn a_change_that_came_during_a_scan_does_not_hide_those_before_it() {
        assert!(scans(|now| now + 50_000).iter().all(|(at, span)| span.changed_since < *at));
    }
}
