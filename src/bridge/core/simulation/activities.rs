//! Standalone activities: how the simulated Temporal runs them, and their schedules.

use std::time::{Duration, Instant};

use super::parking::{disturb_for, produce_windows, wide_world};
use super::schedules::{INACTIVITY_MS, MAX_WAIT_MS, any_size, batches_in, produce_and_disturb, run_seeds};
use super::workflow::{RecordId, Sent};
use super::world::{GROUPS, PARTITIONS, PAYLOAD_LIMIT, World, policy};
use crate::bridge::core::clock::Windows;
use crate::bridge::core::{Answer, CaseSettings, Found, PartitionId};
use crate::bridge::deliver::Trail;
use crate::config::{Accumulator, Delivery, Span};
use crate::temporal::Cause;
use crate::wire::Positions;

/// These may not fit one chunk, so that chunks must be joined.
const MAX_ITEMS: usize = 3;
const CHUNK_BYTES: usize = 70;

pub struct ModelActivity {
    records: Vec<RecordId>,
    positions: Positions,
    scheduled_at: i64,
    ends_at: Instant,
}

/// Oldest run first.
pub fn follow(runs: &[ModelActivity], mut trail: Trail) -> Found {
    let _ = runs.iter().rev().any(|run| trail.read_activity("run", run.scheduled_at, Some(&run.positions)));
    trail.end()
}

impl World {
    pub fn start_activity(&mut self, group: usize, sent: Sent) -> Answer {
        let (now, runs) = (self.now(), &self.workflows[group].activities);
        let records = &sent.records[..sent.records.len().min(MAX_ITEMS)];
        let size = |(number, offset): &RecordId| self.partitions[*number].log[offset].size.unwrap_or(0);
        if sent.is_flush || records.is_empty() {
            return Answer::Batched { records: 1, run_id: None };
        } else if records.len() < MAX_ITEMS && sent.can_gather {
            return Answer::TooFew;
        } else if records.iter().any(|record| size(record) > PAYLOAD_LIMIT) {
            return Answer::Failed(Cause::TooLarge.because("simulated"));
        } else if runs.last().is_some_and(|run| run.ends_at > now.instant) {
            return Answer::Failed(Cause::Busy.because("open"));
        }
        let mut positions = Positions { window: sent.ending.window, ..Positions::default() };
        if records.len() < sent.records.len() {
            positions.window = sent.ending.window_within(sent.window, sent.clocks[0]);
        }
        positions.clock = Some(sent.clocks[records.len() - 1]);
        for &(number, offset) in records {
            let epoch = sent.positions.iter().find(|it| it.epoch.ends_with(&format!("/{number}"))).unwrap();
            positions.last.insert(epoch.epoch.to_string(), offset);
            let earlier = runs.iter().flat_map(|run| &run.records).rfind(|(its, _)| *its == number);
            assert!(
                earlier.is_none_or(|(_, earlier)| *earlier < offset),
                "promise 2 or 5: {number}@{offset} came late or twice"
            );
            assert!(
                earlier.is_none_or(|(_, it)| self.partitions[number].log[it].is_settled),
                "nobody saw an activity's end"
            );
        }
        for &(number, offset) in records {
            let record = self.partitions[number].log.get_mut(&offset).unwrap();
            (record.is_delivered, record.is_settled) =
                (true, !records.iter().all(|it| it.0 != number || it.1 <= offset));
        }
        let ends_at = now.instant + Duration::from_millis(self.random.u64(..600));
        let run =
            ModelActivity { records: records.into(), positions, scheduled_at: now.wall_millis, ends_at };
        self.workflows[group].activities.push(run);
        Answer::Batched { records: records.len(), run_id: Some("run".into()) }
    }

    /// None where no activity has the record.
    pub fn await_activity(
        &mut self,
        group: usize,
        record: RecordId,
        partition: PartitionId,
    ) -> Option<Answer> {
        let run = self.workflows[group].activities.iter().find(|run| run.records.contains(&record))?;
        if run.ends_at > self.now().instant {
            return Some(Answer::Failed(Cause::SlowHandler.because("open")));
        }
        self.partitions[record.0].log.get_mut(&record.1).unwrap().is_settled = true;
        Some(Answer::Replied(partition, record.1))
    }
}

fn case(has_windows: bool, has_keys: bool) -> CaseSettings {
    let settings = Accumulator {
        inactivity: Span::millis(INACTIVITY_MS as u64),
        max_wait: Span::millis(MAX_WAIT_MS as u64),
        max_items: MAX_ITEMS as u32,
        ..Default::default()
    };
    CaseSettings {
        max_bytes: if has_windows { CHUNK_BYTES } else { 0 },
        policy: policy(Delivery::Activity, |_| {}),
        windows: has_windows.then(|| Windows::of_activities(&settings, has_keys)),
        namespace: None,
    }
}

fn check_batches(mut world: World) {
    world.run_to_rest();
    for (group, workflow) in world.workflows.iter().enumerate() {
        let windows = batches_in(&world.partitions[group % PARTITIONS], group % PARTITIONS, group, i64::MAX);
        let expected = Vec::from_iter(windows.iter().flat_map(|window| window.records.chunks(MAX_ITEMS)));
        let started = Vec::from_iter(workflow.activities.iter().map(|run| &run.records[..]));
        assert_eq!(started, expected, "promise 8: group {group}");
    }
}

/// Groups span partitions, and some records are too large.
#[test]
fn standalone_activities_break_no_promise() {
    run_seeds(150, |seed| {
        let buffer_bytes = fastrand::Rng::with_seed(seed).usize(20_000..90_000);
        let mut world = World::with_cases(seed, buffer_bytes, vec![case(true, seed % 2 == 0)]);
        produce_and_disturb(&mut world);
        world.run_to_rest();
        true
    });
}

#[test]
fn an_activity_for_each_record_runs_once_and_in_order() {
    run_seeds(60, |seed| {
        let mut world = World::with_cases(seed, 40_000, vec![case(false, false)]);
        for _ in 0..150 {
            let (partition, group) = (world.random.usize(..PARTITIONS), world.random.usize(..GROUPS));
            world.produce(partition, group, Some(20), world.now().wall_millis);
            disturb_for(&mut world, 1);
        }
        world.run_to_rest();
        true
    });
}

#[test]
fn standalone_activities_get_the_same_batches_under_any_schedule() {
    run_seeds(100, |seed| {
        let mut world = World::with_cases(seed, 60_000, vec![case(true, seed % 2 == 0)]);
        for _ in 0..200 {
            let (group, size) = (world.random.usize(..GROUPS), any_size(&mut world.random));
            world.produce(group % PARTITIONS, group, size, world.now().wall_millis);
            disturb_for(&mut world, 1);
        }
        check_batches(world);
        true
    });
}

#[test]
fn so_do_those_of_windows_that_are_parked() {
    let with_parked = run_seeds(30, |seed| {
        let mut world = wide_world(seed, 240, 50_000, case(true, seed % 2 == 0).windows);
        world.rules.cases = vec![case(true, seed % 2 == 0)];
        world.settings.cases = world.rules.cases.clone();
        world.crash_all();
        produce_windows(&mut world, 240, 80);
        disturb_for(&mut world, 400);
        let has_parked = world.has_parked;
        check_batches(world);
        has_parked
    });
    assert!(with_parked > 80, "only {with_parked}% of the schedules parked a window");
}
