//! Schedules with many more groups than the buffer holds.

use std::time::Duration;

use super::schedules::{INACTIVITY_MS, any_size, check_batches, run_seeds, windows};
use super::workflow::ModelWorkflow;
use super::world::{GROUPS, PARTITIONS, PAYLOAD_LIMIT, REPLICAS, World};
use crate::bridge::core::clock::Windows;
use crate::config::{Accumulator, Span};

pub fn wide_world(seed: u64, groups: usize, buffer_bytes: usize, windows: Option<Windows>) -> World {
    let mut world = World::new(seed, buffer_bytes, windows);
    world.workflows.resize_with(groups.next_multiple_of(GROUPS), ModelWorkflow::default);
    (world.settings.max_in_flight, world.trouble) = (16, world.trouble / 4);
    world.crash_all();
    world
}

fn allow_few_parked(world: &mut World) {
    world.settings.buffer_bytes_a_parked_group = 1500;
    world.crash_all();
}

pub fn disturb_for(world: &mut World, ticks: usize) {
    for _ in 0..ticks {
        world.disturb();
        world.tick();
    }
}

/// Groups span partitions, one may be stuck, some records are too large, and the rules change.
#[test]
fn parked_groups_break_no_promise() {
    let with_parked = run_seeds(120, |seed| {
        let buffer_bytes = fastrand::Rng::with_seed(seed).usize(12_000..50_000);
        let mut world = wide_world(seed, 60, buffer_bytes, (seed % 2 == 1).then(windows));
        world.stuck_group = (seed % 5 == 0).then_some(0);
        if seed % 7 < 3 {
            allow_few_parked(&mut world);
        }
        for round in 0..40 {
            for _ in 0..if round % 20 == 0 { 150 } else { 3 } {
                let random = &mut world.random;
                let size = if random.u8(..80) == 0 { Some(PAYLOAD_LIMIT + 1) } else { any_size(random) };
                // The model follows a flush only under one clock.
                let size = size.or((seed % 3 == 0).then_some(10));
                let (partition, group) = (random.usize(..PARTITIONS), random.usize(..60));
                let partition = if seed % 4 < 2 { partition } else { group % PARTITIONS };
                world.produce(partition, group, size, world.now().wall_millis);
            }
            if seed % 3 == 0 && round % 10 == 5 {
                world.rules.shift = world.random.usize(..3);
                world.rules.cases[0].windows = world.random.bool().then(windows);
                let replica = world.random.usize(..REPLICAS);
                world.crash(replica);
            }
            disturb_for(&mut world, 4);
        }
        world.run_to_rest();
        assert!(world.workflows.iter().all(|workflow| !workflow.awaits_bridge), "a window was left open");
        world.has_parked
    });
    assert!(with_parked > 70, "only {with_parked}% of the schedules parked a group");
}

/// A backlog in which about `open` groups have a window at any time, and a few never go quiet.
pub fn produce_windows(world: &mut World, groups: usize, open: usize) {
    let mut time = world.now().wall_millis - 86_400_000;
    let records = 3 * groups;
    for index in 0..records {
        let random = &mut world.random;
        time += random.i64(0..=INACTIVITY_MS / open as i64);
        let near = (index / 3 + random.usize(..open)) % groups;
        let group = if random.u8(..10) == 0 { random.usize(..4) } else { near };
        let size = any_size(random).map(|size| size.min(20));
        world.produce(group % PARTITIONS, group, size, time);
    }
}

#[test]
fn more_windows_than_the_buffer_holds_give_the_same_batches_under_any_schedule() {
    let with_parked = run_seeds(60, |seed| {
        let mut world = wide_world(seed, 240, 24_000, Some(windows()));
        produce_windows(&mut world, 240, 30);
        disturb_for(&mut world, 400);
        let has_parked = world.has_parked;
        assert!(check_batches(world, i64::MAX), "a window was sent early");
        has_parked
    });
    assert!(with_parked > 90, "only {with_parked}% of the schedules parked a window");
}

#[test]
fn more_windows_than_can_be_parked_give_the_same_batches_in_rounds() {
    let with_rounds = run_seeds(40, |seed| {
        let mut world = wide_world(seed, 240, 30_000, Some(windows()));
        allow_few_parked(&mut world);
        produce_windows(&mut world, 240, 200);
        disturb_for(&mut world, 200);
        world.run_to_rest();
        let has_had_rounds = world.has_had_rounds;
        assert!(check_batches(world, i64::MAX), "a window was sent early");
        has_had_rounds
    });
    assert!(with_rounds > 50, "only {with_rounds}% of the schedules had rounds");
}

#[test]
fn rounds_get_past_more_stuck_groups_than_a_commit_names() {
    run_seeds(4, |seed| {
        let mut world = wide_world(seed, 240, 60_000, Some(windows()));
        world.trouble = 0;
        allow_few_parked(&mut world);
        world.orders.paused_groups = (0..5).map(|group| group.to_string()).collect();
        world.orders.count = 1;
        let yesterday = world.now().wall_millis - 86_400_000;
        (0..240).for_each(|group| world.produce(0, group, Some(10), yesterday));
        world.run_until("promise 7", |world| {
            world.partitions[0].log.values().all(|it| it.is_settled || it.group < 5)
        });
        assert!(world.has_had_rounds);
        true
    });
}

#[test]
fn a_wide_backlog_goes_in_few_signals() {
    run_seeds(10, |seed| {
        let mut world = wide_world(seed, 120, 60_000, None);
        (world.settings.max_in_flight, world.trouble) = (2, 0);
        world.crash_all();
        for index in 0..120 * 6 {
            world.produce(0, index % 120, Some(10), world.now().wall_millis);
        }
        world.run_to_rest();
        let signals: usize = world.workflows.iter().map(ModelWorkflow::signals).sum();
        assert!(signals <= 180, "{signals} signals for 120 groups");
        true
    });
}

#[test]
fn long_windows_on_an_idle_partition_end_on_time_after_a_crash_and_are_not_looked_up_before() {
    run_seeds(10, |seed| {
        let long = Span::seconds(200);
        let windows = Windows::new(&Accumulator { inactivity: long, max_wait: long, ..Default::default() });
        let mut world = wide_world(seed, 120, 20_000, Some(windows));
        world.trouble = 0;
        for group in 0..120 {
            world.produce(0, group, Some(10), world.now().wall_millis);
            world.run_for(Duration::from_millis(500));
        }
        world.run_for(Duration::from_secs(40));
        world.crash_all();
        let sum = |world: &World, count: fn(&ModelWorkflow) -> usize| {
            world.workflows.iter().map(count).sum::<usize>()
        };
        world.run_for(Duration::from_secs(85));
        assert_eq!(sum(&world, ModelWorkflow::signals), 0, "windows that were sent early");
        assert!(sum(&world, |it| it.lookups) < 40, "windows were looked up long before their end");
        world.run_for(Duration::from_secs(45));
        let sent = sum(&world, ModelWorkflow::signals);
        assert!((30..=70).contains(&sent), "{sent} windows were sent when about half had ended");
        world.run_to_rest();
        true
    });
}
