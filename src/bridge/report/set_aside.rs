//! What a route tells the operator of its groups that are set aside.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::Duration;

use super::retention::{Oldest, Retention};
use crate::bridge::consume::Assignment;
use crate::bridge::core::{Bookmark, Core, Lane, PartitionId, Wait};
use crate::bridge::route_context::RouteContext;
use crate::telemetry::board::{LIST_LENGTH, SetAside};
use crate::telemetry::metrics::METRICS;
use crate::telemetry::now_millis;
use crate::telemetry::problems::Component;

/// The part of its retention at which a record that is left in Kafka becomes a problem.
const WARNING_PERCENT: i64 = 50;

pub struct AsideReport {
    route: String,
    component: Component,
    retention: Retention,
}

impl AsideReport {
    pub fn new(context: &RouteContext) -> Self {
        Self {
            route: context.name.clone(),
            component: context.component.clone(),
            retention: Retention::new(context.cluster.clone()),
        }
    }

    /// Returns the groups that are furthest behind.
    pub fn post(&mut self, core: &Core, assignment: &Assignment, mean_record_bytes: f64) -> Vec<SetAside> {
        let wall_millis = now_millis();
        let mut topics = BTreeSet::new();
        let mut rows = Vec::new();
        for (partition_id, from, lane, wait) in groups_behind(core, assignment) {
            let Some(partition) = assignment.partition(partition_id) else { continue };
            let bounds = core.log_bounds(partition_id);
            let age =
                (from.clock > 0).then(|| Duration::from_millis((wall_millis - from.clock).max(0) as u64));
            let oldest = Oldest { offset: from.offset, age, bounds };
            let retention_used = self.retention.used_by(&partition.topic, &oldest, mean_record_bytes);
            topics.insert(&partition.topic);
            rows.push(SetAside {
                group: lane.map(|lane| lane.destination.group.clone()),
                workflow_id: lane.map(|lane| lane.destination.workflow_id.to_string()),
                reason: wait.reason(),
                partition: partition.to_string(),
                offset: from.offset,
                offsets_behind: core.lag_from(partition_id, from.offset),
                seconds_behind: age.unwrap_or_default().as_secs() as i64,
                retention_percent: (100.0 * retention_used) as i64,
            });
        }
        self.retention.follow(topics.into_iter().cloned().collect());
        self.post_gauges(&rows);
        rows.retain(|row| !is_parked(row));
        rows.sort_unstable_by_key(|row| std::cmp::Reverse(row.offsets_behind));
        rows.truncate(5 * LIST_LENGTH);
        rows
    }

    fn post_gauges(&self, rows: &[SetAside]) {
        let route = [self.route.as_str()];
        let is_queue = |row: &SetAside| row.reason == Wait::Queue.reason();
        let is_pause = |row: &SetAside| row.reason == Wait::Paused.reason() && row.group.is_none();
        let groups = || rows.iter().filter(|row| !is_queue(row) && !is_pause(row) && !is_parked(row));
        METRICS.set_aside_groups.with(route).set(groups().count() as i64);
        METRICS
            .set_aside_lag_seconds
            .with(route)
            .set(groups().map(|row| row.seconds_behind).max().unwrap_or(0));
        METRICS
            .set_aside_retention_percent
            .with(route)
            .set(rows.iter().map(|row| row.retention_percent).max().unwrap_or(0));
        match rows.iter().max_by_key(|row| row.retention_percent) {
            Some(row) if row.retention_percent >= WARNING_PERCENT && is_pause(row) => self.component.report(
                "retention",
                format_args!(
                    "the route is paused, and its records in {} have used {}% of the topic's retention, and are lost when Kafka deletes them; resume it, or raise the retention",
                    row.partition, row.retention_percent
                ),
            ),
            Some(row) if row.retention_percent >= WARNING_PERCENT && is_queue(row) => self.component.report(
                "retention",
                format_args!(
                    "the queue in {} has records that have used {}% of the topic's retention, and are lost when Kafka deletes them; end the workflows that it waits for, or raise max_running or the retention",
                    row.partition, row.retention_percent
                ),
            ),
            Some(row) if row.retention_percent >= WARNING_PERCENT && is_parked(row) => self.component.report(
                "retention",
                format_args!(
                    "groups that are parked in {} have records that have used {}% of the topic's retention, and are lost when Kafka deletes them; raise the retention",
                    row.partition, row.retention_percent
                ),
            ),
            Some(row) if row.retention_percent >= WARNING_PERCENT => self.component.report(
                "retention",
                format_args!(
                    "the workflow {} has records set aside in {} that have used {}% of the topic's retention, and are lost when Kafka deletes them; free the workflow or raise the retention",
                    row.workflow_id.as_deref().unwrap_or("that is furthest behind"),
                    row.partition,
                    row.retention_percent
                ),
            ),
            _ => self.component.clear("retention"),
        }
    }
}

fn is_parked(row: &SetAside) -> bool {
    row.reason == Wait::Parked.reason()
}

/// Where each held or set-aside group's undelivered records begin in each partition. Those that are still in memory
/// count: after a restart they are only in Kafka too. A partition's whole queue stands as one, with no lane, and so do its parked groups, and all that a paused route holds.
fn groups_behind<'a>(
    core: &'a Core,
    assignment: &Assignment,
) -> Vec<(PartitionId, Bookmark, Option<&'a Lane>, &'a Wait)> {
    let mut behind = HashMap::new();
    let queued: HashSet<_> =
        core.waits().filter(|(_, wait, _)| matches!(wait, Wait::Queue)).map(|it| it.0.hash()).collect();
    for (lane, ..) in core.waits().filter(|(.., is_behind)| *is_behind) {
        for part in lane.queue.undelivered().flat_map(|chunk| &chunk.parts) {
            behind.entry((part.partition, lane.hash())).or_insert((part.partition, part.start(), Some(lane)));
        }
    }
    for (partition_id, _) in assignment.iter() {
        for (workflow, aside) in core.state_of(partition_id).iter().flat_map(|state| state.asides().behind())
        {
            if !queued.contains(&workflow) {
                let lane = aside.lane.and_then(|id| core.lane(id));
                behind.entry((partition_id, workflow)).or_insert((partition_id, aside.from, lane));
            }
        }
    }
    let groups =
        behind.into_values().map(|(id, from, lane)| (id, from, lane, lane.map_or(&Wait::Turn, Lane::wait)));
    let queue_of = |(id, _)| {
        let state = core.state_of(id)?;
        if core.orders().is_route_paused {
            let unread = Some(Bookmark { offset: state.next(), clock: state.clock.millis() })
                .filter(|it| core.is_paused(id) && core.lag_from(id, it.offset) > 0);
            return Some((id, state.watermark.lowest().or(unread)?, None, &Wait::Paused));
        }
        if let Some(lowest) = state.watermark.lowest_parked() {
            return Some((id, lowest, None, &Wait::Parked));
        }
        Some((id, state.watermark.lowest().filter(|_| !state.queue.is_empty())?, None, &Wait::Queue))
    };
    groups.chain(assignment.iter().filter_map(queue_of)).collect()
}

impl Drop for AsideReport {
    fn drop(&mut self) {
        self.component.clear("retention");
    }
}
