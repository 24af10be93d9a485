//! Every metric's name and help. Labels come from the configuration or from fixed lists, never from records.

use std::any::TypeId;
use std::collections::BTreeSet;
use std::sync::{LazyLock, Mutex};

use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::exponential_buckets;
pub use prometheus_client::metrics::{counter::Counter, gauge::Gauge, histogram::Histogram};
use prometheus_client::registry::Registry;

use super::lock;

type Labels = Vec<(&'static str, String)>;

/// A metric with the names of its labels.
pub struct Labelled<M, const N: usize> {
    family: Family<Labels, M, fn() -> M>,
    names: [&'static str; N],
    /// A family cannot list its series.
    series: Mutex<BTreeSet<Labels>>,
}

impl<M: Clone, const N: usize> Labelled<M, N> {
    pub fn with(&self, values: [&str; N]) -> M {
        let labels: Labels = self.names.into_iter().zip(values.map(String::from)).collect();
        if let Some(metric) = self.family.get(&labels) {
            return metric.clone();
        }
        let mut series = lock(&self.series);
        let metric = self.family.get_or_create_owned(&labels);
        series.insert(labels);
        metric
    }

    fn forget(&self, is_chosen: impl Fn((&str, &str)) -> bool) {
        let has_chosen = |labels: &Labels| labels.iter().any(|(name, value)| is_chosen((name, value)));
        for labels in lock(&self.series).extract_if(.., has_chosen) {
            self.family.remove(&labels);
        }
    }
}

macro_rules! metrics {
    ($($name:ident: $type:ty = $new:expr, [$($label:literal),+], $help:literal;)*) => {
        pub struct Metrics {
            registry: Registry,
            $(pub $name: Labelled<$type, { [$($label),+].len() }>,)*
        }

        pub static METRICS: LazyLock<Metrics> = LazyLock::new(|| {
            let mut registry = Registry::with_prefix("weir");
            $(
                let $name = Labelled { family: Family::new_with_constructor($new as fn() -> $type), names: [$($label),+], series: Mutex::default() };
                registry.register(stringify!($name), $help, $name.family.clone());
            )*
            Metrics { registry, $($name),* }
        });

        impl Metrics {
            /// Drops each series that has a chosen label. `is_chosen` takes the gauge's name, and the label's name and value.
            pub fn forget_gauges(&self, is_chosen: impl Fn(&str, (&str, &str)) -> bool) {
                $(if TypeId::of::<$type>() == TypeId::of::<Gauge>() {
                    self.$name.forget(|label| is_chosen(stringify!($name), label));
                })*
            }
        }
    };
}

fn seconds() -> Histogram {
    Histogram::new([0.005, 0.01, 0.025, 0.05, 0.1, 0.15, 0.25, 0.4, 0.6, 1.0, 2.5, 5.0, 10.0, 60.0, 600.0])
}

fn counts() -> Histogram {
    Histogram::new(exponential_buckets(1.0, 4.0, 8))
}

metrics! {
    records: Counter = Counter::default, ["route"], "Records read from Kafka";
    records_skipped: Counter = Counter::default, ["route", "reason"], "Records not delivered, and committed: `filter`, `no_case`, `tombstone`, `duplicate`, `no_workflow`, `closed`, `already_delivered` or `already_dead_letter`";
    records_refetched: Counter = Counter::default, ["route"], "Records read again, in search of those of groups that are set aside or parked";
    records_lost: Counter = Counter::default, ["route"], "Offsets that Kafka deleted before weir could deliver them";
    items: Counter = Counter::default, ["route"], "Items that Temporal has accepted";
    signals: Counter = Counter::default, ["route"], "Signals that Temporal has accepted";
    starts: Counter = Counter::default, ["route"], "Workflows that `delivery: start` has started";
    standalone_activities: Counter = Counter::default, ["route", "outcome"], "Standalone activities that were `started`, and that have `completed` or `failed`";
    open_activities: Gauge = Gauge::default, ["route"], "Standalone activities whose end the bridge waits for, but for those that hold their lane";
    updates: Counter = Counter::default, ["route", "outcome"], "Updates that were `completed`, `failed` or `rejected`";
    endings: Counter = Counter::default, ["route"], "Cancellations and terminations that Temporal has accepted";
    signal_items: Histogram = counts, ["route"], "Items in a signal";
    signal_seconds: Histogram = seconds, ["route"], "Time that Temporal takes to accept a delivery";
    delivery_seconds: Histogram = seconds, ["route"], "Time from the timestamp of a call's first record to Temporal's answer";
    call_errors: Counter = Counter::default, ["route", "cause"], "Calls to Temporal that failed and will be tried again";
    call_limit: Gauge = Gauge::default, ["route"], "Calls that the route allows itself at once";
    dead_letters: Counter = Counter::default, ["route", "cause"], "Records written to the dead-letter topic";
    lag_records: Gauge = Gauge::default, ["route"], "Offsets between the committed ones and the ends of this replica's partitions";
    main_lag_records: Gauge = Gauge::default, ["route"], "The lag without queues and groups that are held or set aside: how far the route itself is behind";
    set_aside_groups: Gauge = Gauge::default, ["route"], "Held and hot groups whose neighbours have gone on without them, once for each partition";
    set_aside_lag_seconds: Gauge = Gauge::default, ["route"], "Age of the oldest undelivered record of such a group";
    set_aside_retention_percent: Gauge = Gauge::default, ["route"], "How much of its topic's retention, by time or size, the oldest such record, or the oldest that is queued or parked, has used";
    oldest_undelivered_seconds: Gauge = Gauge::default, ["route"], "Age of the oldest record that is read but not delivered, and waits for no window, workflow or queue";
    paused: Gauge = Gauge::default, ["route"], "1 while `weir pause` holds the whole route";
    paused_groups: Gauge = Gauge::default, ["route"], "Groups that `weir pause` holds. Each replica counts all of them";
    partitions: Gauge = Gauge::default, ["route"], "Partitions that this replica reads";
    buffer_bytes: Gauge = Gauge::default, ["route"], "Memory that undelivered records hold";
    lanes: Gauge = Gauge::default, ["route"], "Workflows with a queue in this replica";
    open_windows: Gauge = Gauge::default, ["route"], "Windows on the log's clock whose items the bridge holds";
    windows_released: Counter = Counter::default, ["route"], "Such windows that were sent before their end, since the buffer was full and they could not be parked";
    parked_groups: Gauge = Gauge::default, ["route"], "Groups whose records wait in Kafka for their window's end or for their turn, once for each partition";
    running_workflows: Gauge = Gauge::default, ["route"], "Open workflows that have a slot of `max_running`, or that a queued start waits for";
    queued_records: Gauge = Gauge::default, ["route"], "Records that wait for their ID's last run or for a slot, with those left unread behind them";
    missing_workflows: Gauge = Gauge::default, ["route"], "Workflows with no open run, whose signals wait for one";
    held_lanes: Gauge = Gauge::default, ["route", "reason"], "Lanes that cannot send";
    billable_actions: Counter = Counter::default, ["route", "mirror", "kind"], "Actions that Temporal Cloud bills, by the route or the mirror that caused them";
    problem: Gauge = Gauge::default, ["component", "cause"], "1 while something is wrong; the log and the status page say what";
    warning: Gauge = Gauge::default, ["component", "cause"], "1 while weir goes on with something that you should know; the log and the status page say what";
    reloads: Counter = Counter::default, ["outcome"], "Times that SIGHUP had the file read again: `applied`, or `refused` for a broken one";
    worker_signals_dropped: Counter = Counter::default, ["cause"], "Other senders' signals that an accumulator could not read";
    worker_cached_workflows: Gauge = Gauge::default, ["task_queue"], "Accumulators in memory";
    worker_memory_bytes: Gauge = Gauge::default, ["task_queue", "use"], "Memory that the cache and the tasks in progress hold";
    worker_evictions: Counter = Counter::default, ["task_queue", "cause"], "Open accumulators that left the cache: for memory, or else for `cached_workflows` or a failed task";
    worker_replays: Counter = Counter::default, ["task_queue"], "Accumulators that were rebuilt from their history";
    worker_task_seconds: Histogram = seconds, ["task_queue"], "Time from taking a workflow task until Temporal accepts its result";
    worker_task_failures: Counter = Counter::default, ["task_queue"], "Workflow tasks that failed, or whose result came too late";
    worker_batches: Counter = Counter::default, ["route", "outcome"], "Batches that were handed on, or that the activity refused for good";
    worker_duplicates: Counter = Counter::default, ["route"], "Items that accumulators dropped or replaced as duplicates";
    worker_batches_waiting: Gauge = Gauge::default, ["route"], "Batches that wait for their activity";
    worker_batch_wait_seconds: Gauge = Gauge::default, ["route", "activity"], "Age of the oldest such batch whose activity is running, is failing, or has no worker";
    mirror_events: Counter = Counter::default, ["mirror"], "Stream events committed to Kafka";
    mirror_outcomes: Counter = Counter::default, ["mirror"], "Outcomes of workflows committed to Kafka";
    mirror_calls: Counter = Counter::default, ["mirror"], "Calls made to Temporal";
    mirror_workflows: Gauge = Gauge::default, ["mirror"], "Workflows that this replica follows";
    mirror_open_streams: Gauge = Gauge::default, ["mirror", "news"], "Open runs by how the mirror learns of their events: from hints, a long poll, or polling";
    mirror_lag_events: Gauge = Gauge::default, ["mirror"], "Stream events known to exist and not yet in Kafka";
    mirror_lag_seconds: Gauge = Gauge::default, ["mirror"], "How long the most overdue workflow has waited to be read";
    mirror_gaps: Counter = Counter::default, ["mirror"], "Ranges of stream events, and outcomes or their results, that could not be copied";
    mirror_stuck_workflows: Gauge = Gauge::default, ["mirror", "reason"], "Workflows whose events or outcome cannot be copied";
}

/// The metrics in OpenMetrics text.
pub fn render() -> String {
    let mut text = String::new();
    let _ = prometheus_client::encoding::text::encode(&mut text, &METRICS.registry);
    text
}
