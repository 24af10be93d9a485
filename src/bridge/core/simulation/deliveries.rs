//! Schedules in which records start workflows, and signal those that may not be there.

use std::time::Duration;

use super::partition::Logged;
use super::schedules::run_seeds;
use super::world::{GROUPS, PARTITIONS, World, policy};
use crate::bridge::core::{CaseId, CaseSettings};
use crate::config::{Delivery, GiveUp, MissingWorkflow, Reuse, Span};

const START: CaseId = 0;
const SINGLE: CaseId = 1;
const BATCHED: CaseId = 2;
const SIGNAL_WITH_START: CaseId = 3;

fn world(seed: u64, buffer_bytes: usize, reuse: Reuse, wait: Span) -> World {
    let start = policy(Delivery::Start, |route| route.workflow.reuse = reuse);
    let signal = policy(Delivery::Signal, |it| {
        it.missing_workflow = MissingWorkflow { wait, then: GiveUp::DeadLetter }
    });
    let cases = [(0, start), (0, signal), (200, signal), (200, policy(Delivery::SignalWithStart, |_| {}))];
    World::with_cases(
        seed,
        buffer_bytes,
        cases
            .map(|(max_bytes, policy)| CaseSettings { max_bytes, policy, windows: None, namespace: None })
            .into(),
    )
}

fn logged(world: &World, group: usize, case: CaseId) -> Logged {
    Logged { group, case, size: Some(20), timestamp: world.now().wall_millis, ..Logged::default() }
}

fn produce(world: &mut World, partition: usize, group: usize, case: CaseId) {
    let record = logged(world, group, case);
    world.partitions[partition].append(record, world.random.i64(0..2));
}

fn records_of(world: &World, group: usize) -> impl Iterator<Item = &Logged> {
    world.partitions.iter().flat_map(|partition| partition.log.values()).filter(move |it| it.group == group)
}

/// Group 0 is created first and stays open. 1 and 2 close. 3 and 4 span partitions. 5 is never created.
#[test]
fn starts_and_signals_break_no_promise() {
    let with_asides = run_seeds(400, |seed| {
        let reuse = if seed % 2 == 0 { Reuse::Reject } else { Reuse::Allow };
        let buffer_bytes = fastrand::Rng::with_seed(seed).usize(8000..80_000);
        let mut world = world(seed, buffer_bytes, reuse, Span::millis(seed % 3 * 1500));
        (0..3).for_each(|group| produce(&mut world, group, group, START));
        for _ in 0..150 {
            let random = &mut world.random;
            let group = random.usize(..GROUPS);
            let partition = if group < 3 { group } else { random.usize(..PARTITIONS) };
            match (group, random.u8(..10)) {
                (3, 0) => produce(&mut world, partition, group, SIGNAL_WITH_START),
                (0..5, 0 | 1) => {
                    // The core may drop it without a call, which only the end of the schedule can judge.
                    let is_settled = reuse == Reuse::Reject;
                    let record = Logged { is_settled, ..logged(&world, group, START) };
                    world.partitions[partition].append(record, 0);
                }
                (1..4, 2) => world.workflows[group].is_open = false,
                (_, kind) => produce(&mut world, partition, group, [SINGLE, BATCHED][usize::from(kind % 2)]),
            }
            world.disturb();
            world.tick();
        }
        world.run_to_rest();
        assert!(records_of(&world, 0).all(|record| record.case == START || record.is_delivered));
        assert!(records_of(&world, 5).all(|record| record.is_orphan));
        let is_created = records_of(&world, 4).any(|record| record.case == START);
        assert_eq!([0, 4, 5].map(|group| world.workflows[group].runs), [1, usize::from(is_created), 0]);
        world.has_set_aside
    });
    assert!(with_asides > 25, "only {with_asides}% of the schedules set a group aside");
}

#[test]
fn a_start_overtakes_the_signals_of_other_partitions_that_wait_for_it() {
    let delivered = run_seeds(100, |seed| {
        let mut world = world(seed, 1 << 20, Reuse::Reject, Span::seconds(60));
        world.trouble = 0;
        (0..4).for_each(|index| produce(&mut world, index % 2, 0, SINGLE));
        world.run_for(Duration::from_millis(seed * 50));
        produce(&mut world, 2, 0, START);
        world.run_for(Duration::from_secs(15));
        records_of(&world, 0).all(|record| record.is_delivered)
    });
    assert_eq!(delivered, 100);
}

#[test]
fn an_outage_does_not_use_up_the_wait() {
    let delivered = run_seeds(20, |seed| {
        let mut world = world(seed, 1 << 20, Reuse::Reject, Span::seconds(60));
        world.trouble = 0;
        produce(&mut world, 0, 0, SINGLE);
        world.run_for(Duration::from_secs(5));
        world.is_temporal_away = true;
        world.run_for(Duration::from_secs(100));
        world.is_temporal_away = false;
        world.run_for(Duration::from_secs(30));
        world.workflows[0].is_open = true;
        world.run_to_rest();
        records_of(&world, 0).all(|record| record.is_delivered)
    });
    assert_eq!(delivered, 100);
}

#[test]
fn a_gone_workflows_backlog_waits_once_and_holds_up_no_neighbour() {
    let with_asides = run_seeds(10, |seed| {
        let mut world = world(seed, 200_000, Reuse::Reject, Span::seconds(200));
        world.trouble = 0;
        (0..1000).for_each(|index| produce(&mut world, 0, 5, [SINGLE, BATCHED][index / 10 % 2]));
        [START, SINGLE].into_iter().for_each(|case| produce(&mut world, 0, 0, case));
        world.run_for(Duration::from_secs(30));
        assert!(records_of(&world, 0).all(|record| record.is_delivered), "promise 7");
        world.run_for(Duration::from_secs(350));
        assert!(records_of(&world, 5).all(|record| record.is_orphan), "it waited twice");
        world.run_to_rest();
        world.has_set_aside
    });
    assert_eq!(with_asides, 100);
}
