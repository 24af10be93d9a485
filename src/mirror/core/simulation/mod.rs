//! Seeded schedules of continue-as-new, retries, resets, reused IDs, late lists, lost hints and crashes, in virtual time.
//!
//! The sweep never runs here, so each loss of a hint must be noticed. `SIMULATION_SEED` repeats one schedule.

mod calls;
mod faults;
mod replica;
mod world;

use std::time::Duration;

use self::faults::Fault;
use self::replica::ModelMirror;
use self::world::{CHECKPOINT_TTL_MS, MirrorWorld};
use crate::config::{Config, Copying, Mirror};
use crate::mirror::core::CopyRules;

const TICK: Duration = Duration::from_millis(125);

fn ticks(seconds: u32) -> std::ops::Range<u32> {
    0..seconds * 8
}

fn rules_for(copy: Copying) -> CopyRules {
    let text = format!(
        "mirrors: {{m: {{query: q, topic: t, checkpoint_ttl: {CHECKPOINT_TTL_MS}ms, max_poll_interval: 10s}}}}"
    );
    let settings = Config::parse(&text).unwrap().mirrors.remove("m").unwrap();
    CopyRules { settings: Mirror { copy, ..settings }, encoders: Default::default() }
}

fn for_each_seed(schedules: u64, run_schedule: impl Fn(u64)) {
    let setting = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    match setting("SIMULATION_SEED") {
        Some(seed) => run_schedule(seed),
        None => (0..setting("SIMULATION_SCHEDULES").unwrap_or(schedules)).for_each(run_schedule),
    }
}

fn pass(replica: &mut ModelMirror, world: &mut MirrorWorld, seconds: u32) {
    for _ in ticks(seconds) {
        world.pass(TICK);
        if replica.is_broken() || world.has_fault(Fault::MirrorCrash) {
            replica.restart(world);
        }
        replica.turn(world);
    }
}

fn assert_outcomes(world: &MirrorWorld, seed: u64) {
    for workflow in &world.workflows {
        let last_runs = workflow.runs.iter().filter(|run| run.ends_chain() && world.copy.has_outcomes());
        let expected: Vec<_> = last_runs.map(|run| (run.run_id.clone(), run.has_large_result)).collect();
        assert_eq!(workflow.outcomes, expected, "SIMULATION_SEED={seed}: the outcomes of {}", workflow.id);
    }
}

fn copy_streams(rules: &CopyRules, seed: u64) {
    let world = &mut MirrorWorld::new(seed, rules.settings.copy);
    let replica = &mut ModelMirror::start(rules, world);
    pass(replica, world, 120);
    world.calm_down();
    pass(replica, world, 100);
    for workflow in &world.workflows {
        let id = &workflow.id;
        assert_eq!(workflow.copied, workflow.published, "SIMULATION_SEED={seed}: the events of {id}");
    }
    let readings = world.readings;
    pass(replica, world, 30);
    replica.restart(world);
    pass(replica, world, 30);
    assert_eq!(
        world.readings, readings,
        "SIMULATION_SEED={seed}: an idle stream or a restart cost a reading"
    );
    let is_all_copied = world.workflows.iter().all(|workflow| workflow.copied == workflow.published);
    assert!(is_all_copied, "SIMULATION_SEED={seed}");
    assert_outcomes(world, seed);
}

#[test]
fn each_event_is_copied_once_and_in_order_and_an_idle_stream_is_not_read() {
    let rules = rules_for(Copying::Streams);
    for_each_seed(600, |seed| copy_streams(&rules, seed));
}

#[test]
fn with_both_each_outcome_is_written_once_and_after_its_events() {
    let rules = rules_for(Copying::Both);
    for_each_seed(100, |seed| copy_streams(&rules, seed));
}

#[test]
fn each_outcome_is_written_once_and_in_order_and_no_open_run_is_looked_at() {
    let rules = rules_for(Copying::Outcomes);
    for_each_seed(200, |seed| {
        let world = &mut MirrorWorld::new(seed, Copying::Outcomes);
        let replica = &mut ModelMirror::start(&rules, world);
        pass(replica, world, 120);
        world.calm_down();
        pass(replica, world, 160);
        if world.is_faultless() {
            let runs = world.workflows.iter().flat_map(|workflow| &workflow.runs);
            let may_have_ended = runs.filter(|run| run.closed_at.is_some() && !run.has_continued());
            assert_eq!(world.looks, may_have_ended.count() as u64, "SIMULATION_SEED={seed}");
        }
        let looks = world.looks;
        replica.restart(world);
        pass(replica, world, 10);
        assert_outcomes(world, seed);
        let left = (world.looks - looks, world.readings, world.checkpoints.len());
        assert_eq!(left, (0, 0, 0), "SIMULATION_SEED={seed}: looks, readings and checkpoints");
    });
}

#[test]
fn a_result_that_cannot_be_read_does_not_stop_the_horizon() {
    let rules = rules_for(Copying::Outcomes);
    for_each_seed(24, |seed| {
        let world = &mut MirrorWorld::new(seed, Copying::Outcomes);
        world.workflows[0].unreadable_until = i64::MAX;
        let replica = &mut ModelMirror::start(&rules, world);
        pass(replica, world, 60);
        let last_act = world.now.wall_millis;
        world.calm_down();
        pass(replica, world, 160);
        assert!(world.horizon > last_act, "SIMULATION_SEED={seed}");
        world.workflows[0].unreadable_until = 0;
        replica.restart(world);
        pass(replica, world, 10);
        assert_outcomes(world, seed);
    });
}

#[test]
fn a_change_of_copy_loses_and_repeats_no_outcome() {
    let [both, outcomes] = [Copying::Both, Copying::Outcomes].map(rules_for);
    for_each_seed(60, |seed| {
        let world = &mut MirrorWorld::new(seed, Copying::Outcomes);
        for rules in [&both, &outcomes, &both, &outcomes] {
            world.copy = rules.settings.copy;
            pass(&mut ModelMirror::start(rules, world), world, 30);
        }
        world.calm_down();
        pass(&mut ModelMirror::start(&outcomes, world), world, 160);
        assert_outcomes(world, seed);
    });
}
