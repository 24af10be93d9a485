//! Recorded histories, and a seeded simulation of the accumulator's state.

use prost::Message;
use serde_json::{Value, json};
use temporalio_sdk::workflow_replayer::{WorkflowReplayer, WorkflowReplayerOptions};

use super::handlers::AccumulatorWorkflow;
use super::host::Host;
use super::state::{State, Step};
use super::usage::Run;
use crate::temporal::api::history::v1::History;
use crate::wire::accumulator::{AccumulatorSettings, Input};
use crate::wire::stream::{Entry, Poll, Publish};
use crate::wire::to_json;

#[tokio::test]
async fn recorded_histories_replay() {
    let options = WorkflowReplayerOptions::new().register_workflow::<AccumulatorWorkflow>().unwrap().build();
    let replayer = WorkflowReplayer::new(options).unwrap();
    let files: Vec<_> =
        std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/histories")).unwrap().collect();
    assert!(files.len() >= 12);
    for path in files.into_iter().map(|file| file.unwrap().path()) {
        let history = History::decode(std::fs::read(&path).unwrap().as_slice()).unwrap();
        let outcome = replayer.replay_workflow(history.into()).await;
        assert!(outcome.is_ok(), "{}: {outcome:?}", path.display());
    }
}

fn fresh(settings: &AccumulatorSettings, now: u64) -> State {
    State::new(Input::new("g".into(), settings.clone(), None), "chain", now)
}

/// Signals come at any moment, also while a batch is out, and runs roll over and complete.
fn run_schedule(seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let (max_items, max_bytes) = (random.usize(1..12), random.usize(200..600));
    let settings = AccumulatorSettings {
        inactivity_ms: 300,
        max_wait_ms: 1000,
        max_items,
        max_bytes,
        entity: random.bool(),
        close_grace_ms: random.u64(..300),
        ..AccumulatorSettings::default()
    };
    let (mut state, mut in_hand) = (fresh(&settings, 0), None);
    let (mut now, mut sent, mut first_of_chain, mut handed_on) = (0, 0u64, 0, Vec::new());
    for tick in 0..200 {
        now += random.u64(..150);
        match random.u8(..10) {
            0..3 if tick < 60 => {
                let new = sent..sent + random.u64(1..6);
                sent = new.end;
                let items: Vec<_> = new
                    .chain([random.u64(first_of_chain..sent)])
                    .map(|key| json!({"key": key.to_string(), "value": key}))
                    .collect();
                state.count_signal(0);
                assert!(state.add_items(&to_json(&json!({"items": items})), false, now));
            }
            3 if tick < 60 => state.flush(None),
            _ => {}
        }
        if let Some(batch) = in_hand.take_if(|_| tick >= 60 || random.bool()) {
            state.finish_batch(batch, None);
        }
        match in_hand
            .is_none()
            .then(|| state.step(Run { now, events: 0, is_next_run_suggested: random.u8(..5) == 0 }))
        {
            Some(Step::HandOn(batch)) => {
                assert!((1..=max_items).contains(&batch.items.len()) && to_json(&batch).len() <= max_bytes);
                handed_on.extend(batch.items.iter().map(|item| {
                    serde_json::from_str::<Value>(item.get()).unwrap()["value"].as_u64().unwrap()
                }));
                in_hand = Some(batch);
            }
            Some(Step::ContinueAsNew) => {
                state = State::new(serde_json::from_slice(&state.carry(now)).unwrap(), "chain", now)
            }
            Some(Step::Complete) => {
                assert!(!settings.entity);
                (state, first_of_chain) = (fresh(&settings, now), sent);
            }
            Some(Step::Wait(wake_at)) => {
                assert!(wake_at.is_none_or(|at| at > now), "a wait that is over would spin")
            }
            None => {}
        }
    }
    assert_eq!(handed_on, (0..sent).collect::<Vec<_>>());
}

#[test]
fn random_schedules_hand_each_item_on_once_and_in_order() {
    for seed in 0..1000 {
        assert!(std::panic::catch_unwind(|| run_schedule(seed)).is_ok(), "seed {seed}");
    }
}

#[test]
fn a_run_rolls_over_on_its_own_counts_with_no_suggestion() {
    let spend: [fn(&mut State); 3] = [
        |state| state.usage.signals = 2000,
        |state| state.usage.updates = 1000,
        |state| state.count_signal(4 << 20),
    ];
    for spend in spend {
        let mut state = fresh(&AccumulatorSettings::default(), 0);
        assert!(matches!(state.step(Run::default()), Step::Wait(_)));
        spend(&mut state);
        assert!(matches!(state.step(Run::default()), Step::ContinueAsNew));
    }
}

#[test]
fn neither_many_subscribers_nor_a_large_failed_batch_overfill_a_workflow_task() {
    let activity = json!({"name": "a", "timeout_ms": 1, "initial_interval_ms": 1, "backoff": 1, "max_interval_ms": 1, "max_attempts": 1, "non_retryable": []});
    let mut state = fresh(&serde_json::from_value(json!({"activity": activity})).unwrap(), 0);
    for size in [500_000, 1_900_000] {
        let from_offset = state.host.head();
        state.add_items(
            &to_json(&json!({"items": [{"key": size.to_string(), "offset": 7, "value": "x".repeat(size)}]})),
            false,
            0,
        );
        state.flush(None);
        let Step::HandOn(batch) = state.step(Run::default()) else { panic!("a flush closes the batch") };
        state.finish_batch(batch, Some(Err("declined".into())));
        let mut poll =
            |task| state.answer_poll(&Poll { from_offset, ..Poll::default() }, task, 0).unwrap().len();
        let sizes = [1; 10].map(&mut poll);
        assert!(sizes.iter().sum::<usize>() < 2 << 20 && poll(2) == sizes[0], "{sizes:?}");
    }
}

#[test]
fn a_publisher_is_remembered_across_continue_as_new_for_15_minutes() {
    let publish = || Publish {
        items: vec![Entry { topic: "t".into(), data: String::new() }],
        publisher_id: "p".into(),
        sequence: 1,
    };
    let mut host = Host::default();
    for (minutes, head) in [(0, 1), (14, 1), (16, 2)] {
        host.shrink(0, minutes * 60_000);
        host.publish(publish(), minutes * 60_000);
        assert_eq!(host.head(), head);
    }
}

#[test]
fn on_the_logs_clock_only_the_bridge_closes_a_window_and_a_quiet_group_starts_afresh() {
    const HOUR: u64 = 3_600_000;
    let mut state = fresh(&AccumulatorSettings { log_clock: true, ..AccumulatorSettings::default() }, 0);
    assert!(matches!(state.step(Run::default()), Step::Wait(None)), "a timer is billed");
    let mut signal = |keys: &[&str], mut argument: Value, now| {
        argument["items"] = keys.iter().map(|key| json!({"key": key})).collect();
        assert!(state.add_items(&to_json(&argument), false, now));
        match state.step(Run { now: now + HOUR, ..Run::default() }) {
            Step::HandOn(batch) => {
                let outline = format!("{:?} {}", batch.reason, batch.items.len());
                state.finish_batch(batch, None);
                outline
            }
            Step::Wait(at) => format!("wait {} h", (at.unwrap() - now) / HOUR),
            Step::ContinueAsNew | Step::Complete => "end".into(),
        }
    };
    assert_eq!(signal(&["a"], json!({"more": true}), 0), "wait 24 h");
    assert_eq!(signal(&["b"], json!({"close": "max_wait", "more": true}), HOUR), "MaxWait 2");
    assert_eq!(signal(&["a", "c"], json!({"close": "inactivity"}), 2 * HOUR), "Inactivity 1");
    assert_eq!(signal(&["a", "c"], json!({"close": "max_wait", "more": true}), 3 * HOUR), "MaxWait 2");
    assert_eq!(signal(&["d"], json!({}), 4 * HOUR), "Inactivity 1", "another sender's is timed by arrival");
    assert_eq!(signal(&[], json!({"close": "inactivity"}), 5 * HOUR), "end");
}

#[test]
fn a_backlog_of_tiny_windows_does_not_take_a_run_to_the_servers_limit() {
    const EVENTS_A_BATCH: u32 = 6;
    let mut state = fresh(&AccumulatorSettings { log_clock: true, ..AccumulatorSettings::default() }, 0);
    for key in 0..9000 {
        state.add_items(
            &to_json(&json!({"items": [{"key": key.to_string()}], "close": "inactivity"})),
            false,
            0,
        );
    }
    let mut events = 9000;
    while let Step::HandOn(batch) = state.step(Run { events, ..Run::default() }) {
        state.finish_batch(batch, None);
        events += EVENTS_A_BATCH;
    }
    assert!(events < 45_000, "{events} events");
    assert_eq!(state.progress.counts.handed_on, 9000);
}
