//! What a route's lanes hold and wait for, counted for its report.

use std::collections::BTreeMap;
use std::time::Duration;

use super::undelivered::InKafka;
use crate::bridge::core::{Core, Lane, PartitionId, Wait};
use crate::telemetry::board::{Held, HotGroup, LIST_LENGTH};

/// The lanes that one reason holds.
#[derive(Default)]
pub struct Holds {
    pub count: i64,
    pub lasting_example: Option<String>,
}

#[derive(Default)]
pub struct Census {
    pub lanes: usize,
    pub open_windows: usize,
    pub parked: usize,
    pub open_activities: usize,
    pub missing_workflows: usize,
    /// Some of those.
    pub missing: Vec<Held>,
    /// Of the undelivered records, but for those that wait for their window, their workflow or their turn in a queue.
    pub oldest_timestamp: i64,
    /// Each partition's lowest offset that waits for the route, and not for its own group.
    pub lowest_due: BTreeMap<PartitionId, i64>,
    pub holds: BTreeMap<&'static str, Holds>,
    pub held: Vec<Held>,
    /// Hottest first.
    pub hottest: Vec<HotGroup>,
    in_kafka: InKafka,
}

impl Census {
    /// `elapsed` is the time since the last one.
    pub fn take(core: &mut Core, in_kafka: InKafka, elapsed: Duration) -> Self {
        let mut census = Self { oldest_timestamp: i64::MAX, in_kafka, ..Self::default() };
        for lane in core.lanes_mut() {
            census.lanes += 1;
            census.rank(lane, elapsed);
        }
        for (lane, wait, is_behind) in core.waits() {
            let Some(first) = lane.queue.undelivered().next() else { continue };
            if let Wait::Window = wait {
                census.open_windows += 1;
                continue;
            }
            if let Wait::Queue | Wait::Activity = wait {
                census.open_activities += usize::from(matches!(wait, Wait::Activity));
                continue;
            }
            if let (Wait::Paused, true) = (wait, is_behind) {
                census.held.extend(
                    (census.held.len() < 5 * LIST_LENGTH)
                        .then(|| row(lane, "`weir resume` lets it go on", &census.in_kafka)),
                );
                continue;
            }
            if let Wait::Workflow = wait {
                census.count_missing(lane);
                continue;
            }
            if !matches!(wait, Wait::Paused) {
                census.oldest_timestamp = census.oldest_timestamp.min(core.due_since(first));
                census.count_hold(lane);
            }
            if !is_behind {
                for part in lane.queue.undelivered().flat_map(|chunk| &chunk.parts) {
                    let lowest = census.lowest_due.entry(part.partition).or_insert(part.first);
                    *lowest = part.first.min(*lowest);
                }
            }
        }
        census.count_parked(core);
        census
    }

    fn count_parked(&mut self, core: &Core) {
        let (parked, survey) = core.parked();
        self.parked = parked;
        if survey.waiting < survey.partitions.values().map(|own| own.groups).sum() {
            self.open_windows += parked.saturating_sub(survey.waiting + survey.closed_windows);
        }
        for (id, own) in &survey.partitions {
            let Some(due) = own.lowest_due else { continue };
            self.lowest_due.entry(*id).and_modify(|it| *it = due.offset.min(*it)).or_insert(due.offset);
            if own.due_since > 0 && !core.orders().is_route_paused {
                self.oldest_timestamp = self.oldest_timestamp.min(own.due_since);
            }
        }
    }

    fn rank(&mut self, lane: &mut Lane, elapsed: Duration) {
        let arrivals = std::mem::take(&mut lane.arrivals);
        let records_per_second = (arrivals as f64 / elapsed.as_secs_f64()).round() as u64;
        let rank = self.hottest.partition_point(|hotter| hotter.records_per_second >= records_per_second);
        if arrivals > 0 && rank < LIST_LENGTH {
            let group = lane.destination.group.clone();
            let (waiting, undelivered) = (lane.queue.items(), self.in_kafka.and_in(lane));
            self.hottest.insert(rank, HotGroup { group, records_per_second, waiting, undelivered });
            self.hottest.truncate(LIST_LENGTH);
        }
    }

    fn count_hold(&mut self, lane: &Lane) {
        let Some(detail) = lane.wait().hold() else { return };
        let workflow_id = &lane.destination.workflow_id;
        let holds = self.holds.entry(lane.wait().reason()).or_default();
        holds.count += 1;
        if lane.has_lasting_hold() && holds.lasting_example.is_none() {
            holds.lasting_example = Some(format!("the workflow {workflow_id} is held: {detail}"));
        }
        if self.held.len() < 5 * LIST_LENGTH {
            self.held.push(row(lane, detail, &self.in_kafka));
        }
    }

    fn count_missing(&mut self, lane: &Lane) {
        self.missing_workflows += 1;
        if self.missing.len() < LIST_LENGTH {
            self.missing.push(row(lane, "it has no open run", &self.in_kafka));
        }
    }
}

fn row(lane: &Lane, detail: &str, in_kafka: &InKafka) -> Held {
    Held {
        group: Some(lane.destination.group.clone()),
        workflow_id: lane.destination.workflow_id.to_string(),
        reason: lane.wait().reason(),
        detail: detail.into(),
        waiting: lane.queue.items(),
        undelivered: in_kafka.and_in(lane),
        ..Held::default()
    }
}
