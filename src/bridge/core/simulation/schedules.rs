//! What each kind of schedule produces, and what it expects in the end.

use std::time::Duration;

use super::partition::ModelPartition;
use super::workflow::ModelBatch;
use super::world::{GROUPS, PARTITIONS, PAYLOAD_LIMIT, REPLICAS, World};
use crate::bridge::core::clock::Windows;
use crate::config::{Accumulator, Span};
use crate::wire::Reason;

pub const INACTIVITY_MS: i64 = 700;
pub const MAX_WAIT_MS: i64 = 4000;
const HOT: usize = 0;

/// Returns how many schedules in a hundred answered true.
pub fn run_seeds(count: u64, run: fn(u64) -> bool) -> u64 {
    let chosen = std::env::var("SIMULATION_SEED").ok().map(|seed| seed.parse().unwrap());
    let count = std::env::var("SIMULATION_SCHEDULES").map_or(count, |count| count.parse().unwrap());
    let run =
        |seed| std::panic::catch_unwind(|| run(seed)).unwrap_or_else(|_| panic!("SIMULATION_SEED={seed}"));
    let seeds = chosen.map_or(0..count, |seed| seed..seed + 1);
    100 * seeds.clone().filter(|seed| run(*seed)).count() as u64 / (seeds.end - seeds.start)
}

pub fn windows() -> Windows {
    let span = |millis| Span(Duration::from_millis(millis as u64));
    Windows::new(&Accumulator {
        inactivity: span(INACTIVITY_MS),
        max_wait: span(MAX_WAIT_MS),
        ..Default::default()
    })
}

/// Half of all records are the hot group's.
fn any_group(random: &mut fastrand::Rng) -> usize {
    if random.bool() { HOT } else { random.usize(..GROUPS) }
}

/// Now and then a flush.
pub fn any_size(random: &mut fastrand::Rng) -> Option<usize> {
    (random.u8(..40) > 0).then(|| random.usize(8..60))
}

/// Groups span partitions, and some records are too large.
pub fn produce_and_disturb(world: &mut World) {
    for _ in 0..120 {
        for _ in 0..world.random.u8(..4) {
            let random = &mut world.random;
            let size = if random.u8(..50) == 0 { Some(PAYLOAD_LIMIT + 1) } else { any_size(random) };
            let (partition, group) = (random.usize(..PARTITIONS), any_group(random));
            world.produce(partition, group, size, world.now().wall_millis);
        }
        world.disturb();
        world.tick();
    }
}

#[test]
fn random_schedules_break_no_promise() {
    let with_asides = run_seeds(800, |seed| {
        let buffer_bytes = fastrand::Rng::with_seed(seed).usize(4000..60_000);
        let mut world = World::new(seed, buffer_bytes, (seed % 2 == 1).then(windows));
        produce_and_disturb(&mut world);
        world.run_to_rest();
        assert!(world.workflows.iter().all(|workflow| !workflow.awaits_bridge), "a window was left open");
        world.has_set_aside
    });
    assert!(with_asides > 25, "only {with_asides}% of the schedules set a group aside");
}

/// Replicas restart one by one, so several versions run at once, and partitions move both ways between them.
#[test]
fn rules_that_change_between_owners_lose_and_repeat_nothing() {
    let with_asides = run_seeds(600, |seed| {
        let buffer_bytes = fastrand::Rng::with_seed(seed).usize(4000..60_000);
        let mut world = World::new(seed, buffer_bytes, (seed % 2 == 1).then(windows));
        world.stuck_group = (seed % 5 == 0).then_some(HOT);
        for _ in 0..200 {
            for _ in 0..world.random.u8(..3) {
                let random = &mut world.random;
                let (partition, group, size) =
                    (random.usize(..PARTITIONS), any_group(random), random.usize(8..60));
                world.produce(partition, group, Some(size), world.now().wall_millis);
            }
            if world.random.u8(..40) == 0 {
                world.rules.shift = world.random.usize(..3);
                if seed % 3 == 0 {
                    world.rules.cases[0].windows = world.random.bool().then(windows);
                }
                let replica = world.random.usize(..REPLICAS);
                world.crash(replica);
            }
            world.disturb();
            world.tick();
        }
        world.run_to_rest();
        assert!(world.workflows.iter().all(|workflow| !workflow.awaits_bridge), "a window was left open");
        world.has_set_aside
    });
    assert!(with_asides > 25, "only {with_asides}% of the schedules set a group aside");
}

#[test]
fn a_stuck_groups_neighbours_go_on_and_a_restart_looks_none_of_them_up() {
    let with_asides = run_seeds(200, |seed| {
        let mut world = World::new(seed, 16_000, (seed % 2 == 1).then(windows));
        world.stuck_group = Some(HOT);
        for _ in 0..100 {
            world.produce(0, HOT, Some(100), world.now().wall_millis);
        }
        produce_and_disturb(&mut world);
        world.trouble = 0;
        world.run_until("promise 7: all but the stuck group is delivered", |world| {
            let mut records = world.partitions.iter().flat_map(|partition| partition.log.values());
            records.all(|record| record.is_settled || record.group == HOT)
        });
        world.run_for(Duration::from_secs(10));
        let work = |world: &World| {
            (world.records_read, world.workflows[1..].iter().map(|it| it.lookups).sum::<usize>())
        };
        let before = work(&world);
        world.crash_all();
        world.run_for(Duration::from_secs(15));
        assert_eq!(work(&world), before, "records read, and neighbours looked up");
        world.run_to_rest();
        world.has_set_aside
    });
    assert_eq!(with_asides, 100);
}

/// A group's batches, worked out from its partition alone. No timestamp from `future` on counts.
pub fn batches_in(partition: &ModelPartition, number: usize, group: usize, future: i64) -> Vec<ModelBatch> {
    let mut batches: Vec<ModelBatch> = Vec::new();
    let (mut clock, mut opened, mut last) = (0, None, 0);
    for (offset, record) in &partition.log {
        if record.timestamp < future {
            clock = clock.max(record.timestamp);
        }
        if record.group != group {
            continue;
        }
        let is_quiet = clock > last + INACTIVITY_MS;
        if let Some(batch) = batches.last_mut() {
            batch.is_last |= is_quiet || record.size.is_none();
            match opened {
                Some(first) if is_quiet || clock > first + MAX_WAIT_MS => opened = None,
                Some(_) if record.size.is_none() => {
                    batch.reason = Reason::Flush;
                    opened = None;
                }
                _ => {}
            }
        }
        if record.size.is_some() {
            if opened.is_none() {
                batches.push(ModelBatch { records: Vec::new(), reason: Reason::Inactivity, is_last: false });
            }
            let first = *opened.get_or_insert(clock);
            last = clock;
            let batch = batches.last_mut().unwrap();
            batch.records.push((number, *offset));
            if first + MAX_WAIT_MS < last + INACTIVITY_MS {
                batch.reason = Reason::MaxWait;
            }
        }
    }
    batches.last_mut().into_iter().for_each(|batch| batch.is_last = true);
    batches
}

/// Returns false where the buffer was too small to keep the promise.
pub fn check_batches(mut world: World, future: i64) -> bool {
    world.run_to_rest();
    for (group, workflow) in world.workflows.iter().enumerate().filter(|_| world.released_windows == 0) {
        let number = group % PARTITIONS;
        let expected = batches_in(&world.partitions[number], number, group, future);
        for index in 0..expected.len().max(workflow.batches.len()) {
            assert_eq!(
                workflow.batches.get(index),
                expected.get(index),
                "promise 8: batch {index} of group {group}"
            );
        }
        assert!(!workflow.awaits_bridge, "group {group} was left waiting");
    }
    world.released_windows == 0
}

#[test]
fn a_log_read_live_gives_the_same_batches_under_any_schedule() {
    let compared = run_seeds(400, |seed| {
        let mut world = World::new(seed, if seed % 2 == 0 { 23_000 } else { 1 << 20 }, Some(windows()));
        for _ in 0..200 {
            for _ in 0..world.random.u8(..3) {
                let (group, size) = (any_group(&mut world.random), any_size(&mut world.random));
                let timestamp = world.now().wall_millis - world.random.i64(0..100);
                world.produce(group % PARTITIONS, group, size, timestamp);
            }
            world.disturb();
            world.tick();
        }
        check_batches(world, i64::MAX)
    });
    assert!(compared >= 95, "only {compared}% of the schedules were compared");
}

#[test]
fn a_backlog_with_odd_timestamps_gives_the_same_batches_under_any_schedule() {
    let compared = run_seeds(400, |seed| {
        let mut world = World::new(seed, if seed % 2 == 0 { 23_000 } else { 1 << 20 }, Some(windows()));
        let future = world.now().wall_millis + 86_400_000;
        let mut time = world.now().wall_millis - 86_400_000;
        for _ in 0..200 {
            let random = &mut world.random;
            time += random.i64(0..150);
            let odd = [0, -1, time / 1000, time * 1000, time - 5000, future, i64::MAX];
            let timestamp = if random.u8(..10) == 0 { random.choice(odd).unwrap() } else { time };
            let (group, size) = (any_group(random), any_size(random));
            world.produce(group % PARTITIONS, group, size, timestamp);
        }
        for _ in 0..200 {
            world.disturb();
            world.tick();
        }
        check_batches(world, future)
    });
    assert!(compared >= 95, "only {compared}% of the schedules were compared");
}

#[test]
fn a_group_whose_records_have_no_timestamps_still_gets_a_batch_each_max_wait() {
    let closed_in_time = run_seeds(20, |seed| {
        let mut world = World::new(seed, 1 << 20, Some(windows()));
        world.trouble = 0;
        for _ in 0..100 {
            world.produce(0, HOT, Some(10), 0);
            world.run_for(Duration::from_millis(200));
        }
        let overdue =
            world.workflows[HOT].batches.iter().filter(|batch| batch.reason == Reason::MaxWait).count();
        world.run_to_rest();
        (2..=6).contains(&overdue)
    });
    assert_eq!(closed_in_time, 100);
}
