//! What a route tells the operator: its metrics, its problems and its part of the status page.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Taken;
use super::core::{Core, Slot};
use super::reading::Owned;
use crate::kafka::{self, Partition};
use crate::record::{Cause, Refusal};
use crate::telemetry::board::{self, DeadLetterView, Held, HotGroup, LIST_LENGTH, RouteView};
use crate::telemetry::metrics::{Counter, Histogram, METRICS};
use crate::telemetry::problems::Component;
use crate::telemetry::{now_millis, printable};
use crate::temporal::CallError;

const INTERVAL: Duration = Duration::from_secs(1);
/// A problem that shows itself by repeating is over when it has been quiet for this long.
const QUIET: Duration = Duration::from_secs(5);
/// The guard holds a busy workflow for a moment at each rollover, which is nothing to report.
const GUARD_TRIES: u32 = 6;

/// The metrics that tasks update as calls finish.
pub struct Meters {
    pub items: Counter,
    pub signals: Counter,
    pub signal_items: Histogram,
    pub signal_seconds: Histogram,
    pub delivery_seconds: Histogram,
}

pub struct Report {
    route: String,
    pub meters: Arc<Meters>,
    view: RouteView,
    /// Counted here and posted once a second, to keep atomics out of the path of each record.
    records: u64,
    filtered: u64,
    tombstones: u64,
    posted_at: Instant,
    /// Every reason that has held a lane, so that its gauge returns to 0.
    held: BTreeMap<&'static str, i64>,
    repeating: BTreeMap<&'static str, Instant>,
    logged_causes: Vec<Cause>,
}

impl Report {
    pub fn new(route: &str) -> Self {
        // Counters that exist from the start let an alert see their first rise.
        METRICS.records_lost.with([route]);
        for cause in Cause::ALL {
            METRICS.dead_letters.with([route, cause.label()]);
        }
        let meters = Meters {
            items: METRICS.items.with([route]),
            signals: METRICS.signals.with([route]),
            signal_items: METRICS.signal_items.with([route]),
            signal_seconds: METRICS.signal_seconds.with([route]),
            delivery_seconds: METRICS.delivery_seconds.with([route]),
        };
        METRICS.call_errors.with([route, "unreachable"]);
        Self {
            route: route.into(),
            meters: meters.into(),
            view: RouteView::default(),
            records: 0,
            filtered: 0,
            tombstones: 0,
            posted_at: Instant::now(),
            held: [("history", 0)].into(),
            repeating: BTreeMap::new(),
            logged_causes: Vec::new(),
        }
    }

    /// None for a dead letter.
    #[inline]
    pub fn record(&mut self, taken: Option<Taken>) {
        self.records += 1;
        self.filtered += u64::from(matches!(taken, Some(Taken::Filtered)));
        self.tombstones += u64::from(matches!(taken, Some(Taken::Tombstone)));
    }

    pub fn call_error(&self, error: &CallError) {
        tracing::debug!(route = self.route, cause = error.cause.label(), "{}", printable(&error.message));
        METRICS.call_errors.with([&self.route, error.cause.label()]).inc();
    }

    pub fn dead_letter(&mut self, partition: &Partition, offset: i64, refusal: &Refusal) {
        let (record, cause) = (format!("{partition}@{offset}"), refusal.cause.label());
        METRICS.dead_letters.with([&self.route, cause]).inc();
        // One of each cause between two posts tells the story without flooding the log.
        if !self.logged_causes.contains(&refusal.cause) {
            self.logged_causes.push(refusal.cause);
            tracing::warn!(route = self.route, record, cause, "dead letter: {}", printable(&refusal.message));
        }
        self.view.dead_letters += 1;
        self.view.recent_dead_letters.truncate(LIST_LENGTH - 1);
        self.view.recent_dead_letters.push_front(DeadLetterView {
            record,
            cause,
            message: refusal.message.clone(),
        });
    }

    pub fn lost(&self, partition: &Partition, offsets: Range<i64>) {
        if !offsets.is_empty() {
            METRICS.records_lost.with([&self.route]).inc_by((offsets.end - offsets.start) as u64);
            tracing::error!(
                route = self.route,
                "RECORDS LOST: Kafka's retention deleted offsets {} to {} of {partition} before weir had committed them",
                offsets.start,
                offsets.end - 1
            );
        }
    }

    pub fn dead_letter_limit(&mut self, component: &Component, refusal: &Refusal) {
        let message = format_args!(
            "dead letters are at dead_letter_limit, so partitions wait at their next bad record; mend the route or raise the limit. The latest: {}",
            refusal.message
        );
        component.report("dead_letter_limit", message);
        self.repeating.insert("dead_letter_limit", Instant::now());
    }

    pub fn consumer_error(&mut self, component: &Component, error: &rdkafka::error::KafkaError) {
        if error.rdkafka_error_code().is_some_and(kafka::is_of_a_move) {
            component.report_if_lasting("consumer", error);
        } else {
            component.report("consumer", error);
        }
        self.repeating.insert("consumer", Instant::now());
    }

    /// A driver that takes this one's place would not know of these, and so never clear them.
    pub fn withdraw_problems(&self, component: &Component) {
        self.repeating.keys().chain(self.held.keys()).for_each(|cause| component.clear(cause));
    }

    pub fn post_if_due(&mut self, core: &mut Core, owned: &BTreeMap<Slot, Owned>, component: &Component) {
        if self.posted_at.elapsed() >= INTERVAL {
            self.post(core, owned, component);
        }
    }

    pub fn post(&mut self, core: &mut Core, owned: &BTreeMap<Slot, Owned>, component: &Component) {
        let elapsed = std::mem::replace(&mut self.posted_at, Instant::now()).elapsed();
        self.survey_lanes(core, owned, component, elapsed);
        for (cause, _) in self.repeating.extract_if(.., |_, seen_at| seen_at.elapsed() > QUIET) {
            component.clear(cause);
        }
        // No later commit or write would clear these.
        if owned.is_empty() {
            component.clear("commit");
            component.clear("dead_letter_write");
        }
        self.logged_causes.clear();
        let (route, view) = (self.route.as_str(), &mut self.view);
        let lag = |(slot, owned): (&Slot, &Owned)| {
            core.ledger(*slot).map(|ledger| owned.end.latest.max(ledger.next) - ledger.committed())
        };
        (view.lag, view.partitions, view.buffer_bytes) =
            (owned.iter().filter_map(lag).sum(), owned.len(), core.used_bytes());
        (view.records, view.items, view.signals) =
            (view.records + self.records, self.meters.items.get(), self.meters.signals.get());
        METRICS.records.with([route]).inc_by(std::mem::take(&mut self.records));
        for (reason, count) in [
            ("filter", &mut self.filtered),
            ("tombstone", &mut self.tombstones),
            ("already_delivered", &mut core.already_delivered),
        ] {
            METRICS.records_skipped.with([route, reason]).inc_by(std::mem::take(count));
        }
        METRICS.lag_records.with([route]).set(view.lag);
        METRICS.partitions.with([route]).set(view.partitions as i64);
        METRICS.buffer_bytes.with([route]).set(view.buffer_bytes as i64);
        METRICS.lanes.with([route]).set(view.lanes as i64);
        METRICS.call_limit.with([route]).set(core.call_limit() as i64);
        board::post_route(route, view.clone());
    }

    fn survey_lanes(
        &mut self,
        core: &mut Core,
        owned: &BTreeMap<Slot, Owned>,
        component: &Component,
        elapsed: Duration,
    ) {
        let mut oldest = owned
            .values()
            .filter_map(|owned| owned.waiting.front())
            .map(|record| record.timestamp)
            .min()
            .unwrap_or(i64::MAX);
        let (mut hottest, mut lasting) = (Vec::new(), BTreeMap::new());
        self.held.values_mut().for_each(|count| *count = 0);
        self.view.held.clear();
        self.view.lanes = 0;
        for lane in core.lanes_mut() {
            self.view.lanes += 1;
            oldest = lane.all_parcels().next().map_or(oldest, |parcel| parcel.timestamp.min(oldest));
            if let Some(hold) = lane.hold.as_ref().filter(|_| lane.all_parcels().next().is_some()) {
                *self.held.entry(hold.reason).or_default() += 1;
                let (group, workflow_id) = (&lane.destination.group, &lane.destination.workflow_id);
                if hold.reason != "history" || lane.failures >= GUARD_TRIES {
                    lasting
                        .entry(hold.reason)
                        .or_insert_with(|| format!("the workflow {workflow_id} is held: {}", hold.detail));
                }
                if self.view.held.len() < 5 * LIST_LENGTH {
                    let (group, workflow_id) = (Some(group.clone()), workflow_id.to_string());
                    self.view.held.push(Held {
                        group,
                        workflow_id,
                        reason: hold.reason,
                        detail: hold.detail.clone(),
                        waiting: lane.waiting(),
                    });
                }
            }
            let arrivals = std::mem::take(&mut lane.arrivals);
            let rank = hottest.partition_point(|(more, _)| *more >= arrivals);
            if arrivals > 0 && rank < LIST_LENGTH {
                let records_per_second = (arrivals as f64 / elapsed.as_secs_f64()).round() as u64;
                hottest.insert(
                    rank,
                    (
                        arrivals,
                        HotGroup {
                            group: lane.destination.group.clone(),
                            records_per_second,
                            waiting: lane.waiting(),
                        },
                    ),
                );
                hottest.truncate(LIST_LENGTH);
            }
        }
        self.view.hottest = hottest.into_iter().map(|(_, group)| group).collect();
        for (reason, count) in &self.held {
            METRICS.held_lanes.with([&self.route, reason]).set(*count);
            component.track(reason, lasting.get(reason).map_or(Ok(()), Err));
        }
        METRICS
            .oldest_undelivered_seconds
            .with([&self.route])
            .set(now_millis().saturating_sub(oldest).max(0) / 1000);
    }
}
