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
use self::world::MirrorWorld;
use crate::config::Config;
use crate::mirror::core::CopyRules;

const TICK: Duration = Duration::from_millis(125);

fn ticks(seconds: u32) -> std::ops::Range<u32> {
    0..seconds * 8
}

fn run_schedule(rules: &CopyRules, seed: u64) {
    let mut world = MirrorWorld::new(seed);
    let mut replica = ModelMirror::start(rules, &mut world);
    let mut pass = |world: &mut MirrorWorld, seconds, must_restart: bool| {
        for tick in ticks(seconds) {
            world.pass(TICK);
            if replica.is_broken() || world.has_fault(Fault::MirrorCrash) || (must_restart && tick == 0) {
                replica = ModelMirror::start(rules, world);
            }
            replica.turn(world);
        }
    };
    pass(&mut world, 120, false);
    world.calm_down();
    pass(&mut world, 100, false);
    for workflow in &world.workflows {
        let id = &workflow.id;
        assert_eq!(workflow.copied, workflow.published, "SIMULATION_SEED={seed}: the events of {id}");
    }
    let readings = world.readings;
    pass(&mut world, 30, false);
    pass(&mut world, 30, true);
    assert_eq!(
        world.readings, readings,
        "SIMULATION_SEED={seed}: an idle stream or a restart cost a reading"
    );
    let is_all_copied = world.workflows.iter().all(|workflow| workflow.copied == workflow.published);
    assert!(is_all_copied, "SIMULATION_SEED={seed}");
}

#[test]
fn each_event_is_copied_once_and_in_order_and_an_idle_stream_is_not_read() {
    let text = "mirrors: {m: {query: q, topic: t, checkpoint_ttl: 40s, max_poll_interval: 10s}}";
    let settings = Config::parse(text).unwrap().mirrors.remove("m").unwrap();
    let rules = CopyRules { settings, encoders: Default::default() };
    let setting = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    match setting("SIMULATION_SEED") {
        Some(seed) => run_schedule(&rules, seed),
        None => {
            (0..setting("SIMULATION_SCHEDULES").unwrap_or(600)).for_each(|seed| run_schedule(&rules, seed))
        }
    }
}
