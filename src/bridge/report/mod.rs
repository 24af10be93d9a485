//! What a route tells the operator: its metrics, its problems and its part of the status page.

mod census;
mod orders;
mod recurring;
mod retention;
mod set_aside;
mod stalls;
mod undelivered;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::{Duration, Instant};

use self::census::Census;
pub use self::orders::log_orders;
pub use self::recurring::Recurring;
use self::set_aside::AsideReport;
use self::stalls::Stalls;
use self::undelivered::InKafka;
use super::consume::{Assignment, Fetcher};
use super::core::{Basis, Core, Dropped, LogFinding, Obstacle, ResumePoint};
use super::prepare::{Sorter, Tally};
use super::route_context::RouteContext;
use crate::kafka::Partition;
use crate::telemetry::board::{self, RouteView};
use crate::telemetry::metrics::METRICS;
use crate::telemetry::problems::Component;
use crate::telemetry::{losses, now_millis, printable, warnings};
use crate::wire::{QueueCounts, Stretch};

const INTERVAL: Duration = Duration::from_secs(1);

pub struct Report {
    route: String,
    component: Component,
    has_joined: bool,
    asides: AsideReport,
    stalls: Stalls,
    /// Of the partitions that are held for their rules, of which the core knows no offset.
    held_lag: i64,
    /// The bytes and the number of all records that were read, by either reader.
    sizes: (u64, u64),
    posted_at: Instant,
    /// Every reason that has held a lane, so that its gauge returns to 0.
    hold_reasons: BTreeSet<&'static str>,
}

impl Report {
    pub fn new(context: &RouteContext) -> Self {
        // A counter that exists from the start lets an alert see its first rise.
        METRICS.records_lost.with([&context.name]);
        if context.route.by_case().iter().any(|case| case.delivery.starts_activities()) {
            for outcome in ["started", "completed", "failed"] {
                METRICS.standalone_activities.with([&context.name, outcome]);
            }
        }
        METRICS.parked_groups.with([&context.name]);
        METRICS.open_activities.with([&context.name]);
        context.component.set_ready(false);
        Self {
            route: context.name.clone(),
            component: context.component.clone(),
            has_joined: false,
            asides: AsideReport::new(context),
            stalls: Stalls::new(context.temporal.clone()),
            held_lag: 0,
            sizes: (0, 0),
            posted_at: Instant::now(),
            hold_reasons: ["history"].into(),
        }
    }

    pub fn tell_joined(&mut self) {
        if !self.has_joined {
            self.has_joined = true;
            self.component.clear("group");
            self.component.set_ready(true);
        }
    }

    pub fn tell_committing(&self, can_commit: bool) {
        self.component.set_ready(self.has_joined && can_commit);
    }

    pub fn tell_leaving(&mut self) {
        self.has_joined = false;
        self.component.set_ready(false);
    }

    pub fn tell_topics(&self, topics: &[String], missing: Option<&str>) {
        match missing {
            Some(topic) => {
                self.component.report("topic_missing", format_args!("the topic {topic} does not exist"))
            }
            None if topics.is_empty() => {
                self.component.report("topic_missing", "no topic matches topic_pattern")
            }
            None => self.component.clear("topic_missing"),
        }
    }

    pub fn tell_finding(&self, partition: &Partition, finding: &LogFinding, log_end: i64) {
        match finding {
            LogFinding::Unchanged | LogFinding::Held(_) => {}
            LogFinding::Positioned(resume) => self.tell_resume(partition, resume, log_end),
            LogFinding::Restart { lost, .. } | LogFinding::Lost(lost) => self.tell_loss(partition, lost),
            LogFinding::Replaced => {
                tracing::error!(route = self.route, %partition, "the log was recreated or cut short; reading it under a new epoch");
            }
        }
    }

    /// Each has its lag. `missing` says why each version of the rules cannot be had.
    pub fn tell_held(&mut self, held: &[(Partition, Obstacle, i64)], missing: &BTreeMap<String, String>) {
        self.held_lag = held.iter().map(|(.., lag)| lag).sum();
        let Some((partition, obstacle, _)) = held.first() else { return self.component.clear("rules") };
        let why = match obstacle {
            Obstacle::Missing(version) => missing.get(version).map_or("they are not stored", String::as_str),
            Obstacle::NeverStored => "the release that read them did not store them",
            Obstacle::TooManyChanges => "the route has changed too often while one of its groups was stuck",
        };
        self.component.report(
            "rules",
            format_args!(
                "{} partitions are held, such as {partition}: they have unfinished records that were read under other rules, and {why}. Run this release with the earlier configuration, then change it. Or, to accept repeats, stop weir and reset the group's offsets to where they are",
                held.len()
            ),
        );
    }

    fn tell_resume(&self, partition: &Partition, resume: &ResumePoint, log_end: i64) {
        let route = &self.route;
        match resume.basis {
            Basis::Recreated | Basis::PastEnd => {
                tracing::warn!(route, %partition, "the group's offset is not of this log; reading it from its start");
            }
            Basis::Translated => {
                tracing::warn!(route, %partition, "the group's offset was copied from another topic; going on from it, with no replay filter");
            }
            Basis::NoOffset | Basis::Offset => {}
        }
        let to_check = (resume.suspect_until.min(log_end) - resume.fetch_from.offset).max(0);
        let wait_ms = resume.last_lease.as_millis() as u64;
        tracing::info!(route, %partition, offset = resume.fetch_from.offset, to_check, set_aside = resume.behind.len(), wait_ms, "reading");
        if let Some(Stretch(.., until)) = resume.earlier.from(resume.start).last() {
            tracing::info!(route, %partition, until = until.min(&log_end), "the route has changed; records that may have been read keep their earlier rules");
        }
        self.tell_loss(partition, &resume.lost);
        self.tell_lost_with_log(partition, resume.lost_with_topic);
    }

    pub fn tell_lost_with_log(&self, partition: &Partition, count: i64) {
        if count > 0 {
            losses::count_records(&self.route, count as u64);
            tracing::error!(
                route = self.route,
                "RECORDS LOST: {partition} was deleted or cut short with up to {count} records that weir had not delivered"
            );
        }
    }

    fn tell_loss(&self, partition: &Partition, offsets: &Range<i64>) {
        if !offsets.is_empty() {
            losses::count_records(&self.route, (offsets.end - offsets.start) as u64);
            tracing::error!(
                route = self.route,
                "RECORDS LOST: Kafka's retention deleted offsets {} to {} of {partition} before weir had committed them",
                offsets.start,
                offsets.end - 1
            );
        }
    }

    pub fn is_due(&self) -> bool {
        self.posted_at.elapsed() >= INTERVAL
    }

    pub fn post(&mut self, core: &mut Core, assignment: &Assignment, fetcher: &Fetcher, sorter: &mut Sorter) {
        let in_kafka = InKafka::count(core, assignment);
        let mut census = Census::take(core, in_kafka, self.posted_at.elapsed());
        self.stalls.explain(&mut census.held);
        self.posted_at = Instant::now();
        self.post_counts(sorter.take_tally(), core.take_dropped());
        self.post_holds(&census);
        match sorter.unseen_path() {
            Some(why) => self.component.report("filter", printable(&why)),
            None => self.component.clear("filter"),
        }
        for doubt in sorter.take_doubts() {
            tracing::warn!(component = self.component.name(), "{}", printable(&doubt));
        }
        // No later write would clear it.
        if assignment.len() == 0 {
            self.component.clear("dead_letter_write");
        }
        let queue = self.post_queue(core);
        self.post_windows(core, assignment);
        let route = self.route.as_str();
        let lag = |(id, _)| core.state_of(id).map(|state| core.lag_from(id, state.committed.offset));
        let main_lag = |(id, _)| {
            let next = core.state_of(id)?.next();
            let unread = core.state_of(id)?.watermark.next_round().unwrap_or(next);
            let lowest = census.lowest_due.get(&id).map_or(unread, |due| unread.min(*due));
            Some(if core.is_behind_queue(id) { next - lowest } else { core.lag_from(id, lowest) })
        };
        let (dead_letters, recent_dead_letters) = sorter.dead_letters.writer.written();
        let view = RouteView {
            paused: core.orders().is_route_paused,
            paused_groups: core.orders().paused_groups.iter().cloned().collect(),
            records: METRICS.records.with([route]).get(),
            items: METRICS.items.with([route]).get(),
            signals: METRICS.signals.with([route]).get(),
            starts: METRICS.starts.with([route]).get(),
            duplicates: METRICS.records_skipped.with([route, "duplicate"]).get(),
            dead_letters,
            lag: assignment.iter().filter_map(lag).sum::<i64>() + self.held_lag,
            main_lag: assignment.iter().filter_map(main_lag).sum(),
            set_aside: self.asides.post(core, assignment, self.sizes.0 as f64 / self.sizes.1.max(1) as f64),
            partitions: assignment.len(),
            lanes: census.lanes,
            open_windows: census.open_windows,
            parked: census.parked,
            running: queue.running,
            queued: queue.queued,
            missing_workflows: census.missing_workflows,
            missing: census.missing,
            buffer_bytes: core.used_bytes(),
            hottest: census.hottest,
            held: census.held,
            recent_dead_letters,
        };
        let oldest = census.oldest_timestamp.min(fetcher.oldest_waiting_timestamp().unwrap_or(i64::MAX));
        METRICS
            .oldest_undelivered_seconds
            .with([route])
            .set(now_millis().saturating_sub(oldest).max(0) / 1000);
        METRICS.lag_records.with([route]).set(view.lag);
        METRICS.main_lag_records.with([route]).set(view.main_lag);
        METRICS.partitions.with([route]).set(view.partitions as i64);
        METRICS.buffer_bytes.with([route]).set(view.buffer_bytes as i64);
        METRICS.lanes.with([route]).set(view.lanes as i64);
        METRICS.open_windows.with([route]).set(view.open_windows as i64);
        METRICS.missing_workflows.with([route]).set(view.missing_workflows as i64);
        METRICS.open_activities.with([route]).set(census.open_activities as i64);
        METRICS.parked_groups.with([route]).set(view.parked as i64);
        METRICS.call_limit.with([route]).set(core.call_limit() as i64);
        board::post_route(route, view);
    }

    fn post_windows(&self, core: &mut Core, assignment: &Assignment) {
        let is_in_rounds = |id| core.state_of(id).is_some_and(|state| state.watermark.next_round().is_some());
        match assignment.iter().find(|(id, _)| is_in_rounds(*id)) {
            Some((_, partition)) => self.component.report(
                "windows",
                format_args!(
                    "the route has the {} open windows that its buffer allows, so new ones in {partition} wait in Kafka until those have closed. Their batches stay the same, and come late; raise `buffer`, add replicas, or shorten `inactivity`",
                    core.most_parked()
                ),
            ),
            None => self.component.clear("windows"),
        }
        let released = core.take_released_windows();
        let before = METRICS.windows_released.with([&self.route]).inc_by(released);
        if released > 0 {
            let why = format!(
                "{} windows were sent before their end, since the buffer had no room for their records and they could not be parked; raise `buffer`",
                before + released
            );
            warnings::raise(self.component.name(), "windows_released", why);
        }
    }

    fn post_queue(&self, core: &mut Core) -> QueueCounts {
        let queue = core.count_queues();
        METRICS.running_workflows.with([&self.route]).set(queue.running as i64);
        METRICS.queued_records.with([&self.route]).set(queue.queued as i64);
        if core.cannot_recover_slots() {
            let why = "a partition that was taken over starts nothing until it has read the records of all its running workflows, and the buffer has no room for them; raise `buffer`";
            self.component.report_if_lasting("slots", why);
        } else {
            self.component.clear("slots");
        }
        queue
    }

    fn post_counts(&mut self, tally: Tally, dropped: Dropped) {
        self.sizes.0 += tally.bytes;
        self.sizes.1 += tally.records + tally.refetched;
        METRICS.records_refetched.with([&self.route]).inc_by(tally.refetched);
        METRICS.records.with([&self.route]).inc_by(tally.records);
        let skipped = [
            ("filter", tally.filtered),
            ("no_case", tally.without_case),
            ("tombstone", tally.tombstones),
            ("duplicate", dropped.duplicates + tally.duplicates),
            ("no_workflow", dropped.without_workflow),
            ("already_delivered", dropped.already_delivered),
            ("already_dead_letter", tally.dead_already),
        ];
        for (reason, count) in skipped {
            METRICS.records_skipped.with([&self.route, reason]).inc_by(count);
        }
    }

    fn post_holds(&mut self, census: &Census) {
        self.hold_reasons.extend(census.holds.keys());
        for reason in &self.hold_reasons {
            let holds = census.holds.get(reason);
            METRICS.held_lanes.with([&self.route, reason]).set(holds.map_or(0, |holds| holds.count));
            match holds.and_then(|holds| holds.lasting_example.as_ref()) {
                Some(example) => self.component.report(reason, example),
                None => self.component.clear(reason),
            }
        }
    }
}

/// A driver that takes this one's place would not know of these problems, and so never clear them.
impl Drop for Report {
    fn drop(&mut self) {
        self.hold_reasons.iter().for_each(|reason| self.component.clear(reason));
        self.component.clear("filter");
        self.component.clear("rules");
        self.component.clear("windows");
        self.component.clear("slots");
    }
}
