//! Schedules with queued starts, a cap on running workflows, updates, terminations and resends.

use std::time::Duration;

use super::partition::Logged;
use super::schedules::run_seeds;
use super::world::{GROUPS, PARTITIONS, REPLICAS, World, policy};
use crate::bridge::core::{CaseId, CaseSettings};
use crate::config::{Delivery, Reuse, Span, WhenOpen};

const DELIVERIES: [(Delivery, WhenOpen); 8] = [
    (Delivery::Start, WhenOpen::Queue),
    (Delivery::Start, WhenOpen::Replace),
    (Delivery::Start, WhenOpen::Skip),
    (Delivery::Signal, WhenOpen::Skip),
    (Delivery::Update, WhenOpen::Skip),
    (Delivery::Terminate, WhenOpen::Skip),
    (Delivery::UpdateWithStart, WhenOpen::Skip),
    (Delivery::SignalWithStart, WhenOpen::Skip),
];
const QUEUE: CaseId = 0;
const REPLACE: CaseId = 1;
const SKIP: CaseId = 2;
const SIGNAL: CaseId = 3;
const UPDATE: CaseId = 4;
const TERMINATE: CaseId = 5;
const UPDATE_WITH_START: CaseId = 6;
const BATCHED: CaseId = 7;

fn world(seed: u64, buffer_bytes: usize, max_running: Option<u32>) -> World {
    let case = |(delivery, when_open)| {
        let policy = policy(delivery, |route| {
            (route.workflow.when_open, route.workflow.reuse) = (when_open, Reuse::Allow);
            route.missing_workflow.wait = Span::millis(500);
        });
        let max_bytes = if delivery == Delivery::SignalWithStart { 100 } else { 0 };
        CaseSettings { max_bytes, policy, windows: None, namespace: None }
    };
    let mut world = World::with_cases(seed, buffer_bytes, DELIVERIES.map(case).into());
    (world.deliveries, world.run_millis) = (DELIVERIES.into(), Some(0..1 + seed % 4 * 1500));
    world.cap(max_running);
    world
}

fn logged(world: &World, group: usize, case: CaseId) -> Logged {
    Logged { group, case, size: Some(20), timestamp: world.now().wall_millis, ..Logged::default() }
}

fn produce(world: &mut World, partition: usize, group: usize, case: CaseId) {
    let record = logged(world, group, case);
    world.partitions[partition].append(record, world.random.i64(0..2));
}

fn records(world: &World) -> impl Iterator<Item = &Logged> {
    world.partitions.iter().flat_map(|partition| partition.log.values())
}

fn any_buffer(seed: u64) -> usize {
    fastrand::Rng::with_seed(seed).usize(40_000..120_000)
}

/// The caps are under, at and over the number of partitions. The last two groups span partitions.
#[test]
fn queued_starts_run_once_each_in_order_and_under_the_cap() {
    let with_asides = run_seeds(200, |seed| {
        let mut world = world(seed, any_buffer(seed), Some(seed as u32 % 6).filter(|most| *most > 0));
        for _ in 0..300 {
            let group = world.random.usize(..3 * GROUPS);
            let partition = if group < PARTITIONS { group } else { world.random.usize(..PARTITIONS) };
            if group < GROUPS {
                produce(&mut world, partition, group, QUEUE);
            }
            world.disturb();
            world.tick();
        }
        world.run_to_rest();
        assert!(records(&world).all(|record| record.is_delivered));
        world.has_set_aside
    });
    assert!(with_asides > 25, "only {with_asides}% of the schedules set a group aside");
}

/// Runs outlast several owners here, so each new one must find them. Some owners give groups other workflow IDs.
#[test]
fn the_cap_holds_beside_every_other_delivery() {
    let reached = run_seeds(300, |seed| {
        let most = seed as u32 % 5 + 1;
        let mut world = world(seed, any_buffer(seed), Some(most));
        world.run_millis = Some(0..12_000);
        for _ in 0..400 {
            let (group, case) = (world.random.usize(..8 * GROUPS), world.random.usize(..=TERMINATE));
            if group < GROUPS {
                let is_invalid = case == UPDATE && world.random.u8(..4) == 0;
                let record = Logged { is_invalid, ..logged(&world, group, case) };
                world.partitions[group % PARTITIONS].append(record, 0);
            }
            if seed % 3 == 0 && world.random.u8(..150) == 0 {
                world.rules.shift = world.random.usize(..3);
                let replica = world.random.usize(..REPLICAS);
                world.crash(replica);
            }
            world.disturb();
            world.tick();
        }
        world.run_to_rest();
        assert!(
            records(&world).all(|it| it.is_delivered || [SKIP, SIGNAL, UPDATE, TERMINATE].contains(&it.case))
        );
        world.most_running == most
    });
    assert!(reached > 60, "only {reached}% of the schedules reached their cap");
}

#[test]
fn no_partition_or_id_starves_and_one_partition_can_use_every_slot() {
    let reached = run_seeds(40, |seed| {
        let most = seed as u32 % 3 + 1;
        let mut world = world(seed, 1 << 20, Some(most));
        (world.trouble, world.run_millis) = (0, Some(500..1000));
        (0..300).for_each(|index| produce(&mut world, 0, index % 3, QUEUE));
        world.run_for(Duration::from_secs(10));
        let has_reached = world.most_running == most;
        (0..3).for_each(|partition| {
            produce(&mut world, partition, 3 + partition, [QUEUE, REPLACE, SKIP][partition])
        });
        world.run_for(Duration::from_secs(15));
        assert!(records(&world).all(|record| record.is_delivered || record.group < 3), "one starves");
        assert!(
            records(&world).any(|record| !record.is_delivered),
            "the busy partition has not kept its backlog"
        );
        world.run_to_rest();
        has_reached
    });
    assert_eq!(reached, 100);
}

#[test]
fn each_update_is_applied_once_and_replied_to_and_resends_are_dropped() {
    let with_asides = run_seeds(300, |seed| {
        let mut world = world(seed, any_buffer(seed) / 2, None);
        let case = [UPDATE_WITH_START, BATCHED][seed as usize % 2];
        for round in 0..200 {
            // A resend has the key of one of the last few records of its group, where there was one.
            let (group, key) = (world.random.usize(..GROUPS), round / 20 + world.random.i64(0..4));
            let is_resend = records(&world).any(|it| (it.group, it.key) == (group, Some(key)));
            let record = Logged { key: Some(key), is_settled: is_resend, ..logged(&world, group, case) };
            world.partitions[group % PARTITIONS].append(record, 0);
            world.disturb();
            world.tick();
        }
        world.run_to_rest();
        world.has_set_aside
    });
    assert!(with_asides > 10, "only {with_asides}% of the schedules set a group aside");
}

#[test]
fn a_slow_handler_holds_only_its_own_workflow() {
    let held = run_seeds(20, |seed| {
        let mut world = world(seed, 40_000, None);
        world.trouble = 0;
        (0..200).for_each(|_| produce(&mut world, 0, 0, UPDATE_WITH_START));
        world.run_until("an update awaits its reply", |world| {
            records(world).any(|it| it.is_delivered && !it.is_settled)
        });
        world.stuck_group = Some(0);
        (0..10).for_each(|_| produce(&mut world, 0, 1, UPDATE_WITH_START));
        world.run_until("promise 7", |world| records(world).all(|it| it.is_settled || it.group == 0));
        let is_held = records(&world).filter(|it| it.group == 0 && it.is_delivered).count() < 20;
        world.run_to_rest();
        is_held
    });
    assert_eq!(held, 100);
}
