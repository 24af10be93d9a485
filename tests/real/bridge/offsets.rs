//! Offsets that another cluster's tools have set, and brokers whose word on a log is out of date.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicUsize, Ordering::SeqCst};

use crate::support::checker::*;
use crate::support::kafka_proxy::*;
use crate::support::*;

/// Ten records, then ten more, and a commit between them with this note. Returns the offsets that are delivered.
fn delivered_after(note: impl FnOnce(Value) -> Value) -> Vec<i64> {
    let scene = Scene::new(1).route(json!({"accumulator": {"lifetime": "entity"}}));
    let first = scene.run("bridge");
    let own = wait_for("weir has committed", || {
        Some(scene.kafka.commit_note(&scene.group(), &scene.name)).filter(Value::is_object)
    });
    first.stop();
    scene.send(1, 20);
    let mut note = note(own);
    note["topic_id"] = json!("0123456789abcdef0123456789abcdef");
    scene.kafka.commit(&scene.group(), &scene.name, 10, &note.to_string());
    let _weir = scene.run_all();
    scene.wait_for_commit();
    let offsets = |items: Vec<(String, Value)>| -> Vec<i64> {
        items.iter().map(|(_, item)| item["offset"].as_i64().unwrap()).collect()
    };
    wait_for("the last record is out", || {
        Some(offsets(scene.items(1))).filter(|offsets| offsets.contains(&19))
    })
}

fn with(mut note: Value, offset: i64, cluster_id: Option<&str>) -> Value {
    note["offset"] = json!(offset);
    note["until"] = json!(offset + 20_000);
    if let Some(id) = cluster_id {
        note["cluster_id"] = json!(id);
    }
    note
}

#[test]
fn a_translated_offset_is_resumed_at_though_its_note_is_another_topics() {
    assert_eq!(delivered_after(|note| with(note, 5000, Some(""))), (10..20).collect::<Vec<_>>());
}

#[test]
fn an_offset_that_is_the_same_on_both_clusters_is_resumed_at() {
    assert_eq!(delivered_after(|note| with(note, 10, Some("another"))), (10..20).collect::<Vec<_>>());
}

#[test]
fn an_offset_that_outlived_its_topic_is_not_resumed_at() {
    assert_eq!(delivered_after(|note| with(note, 10, None)), (0..20).collect::<Vec<_>>());
}

/// A leader that says `instead` where the end is `end`, as often as `times` allows.
#[derive(Default)]
struct StaleLeader {
    instead: AtomicI64,
    times: AtomicUsize,
    true_answers: AtomicUsize,
}

impl StaleLeader {
    fn before(scene: Scene, end: i64) -> (Scene, Arc<Self>, KafkaProxy) {
        let leader = Arc::new(Self::default());
        let own = leader.clone();
        let proxy = KafkaProxy::to(&scene.kafka.brokers, move |api, answer| {
            // The answer's timestamp, which is -1, comes before its offset.
            let spelled = |offset: i64| [[0xff; 8], offset.to_be_bytes()].concat();
            if api != LIST_OFFSETS || find(answer, &spelled(end)).is_none() {
                return;
            }
            match own.times.fetch_update(SeqCst, SeqCst, |times| times.checked_sub(1)) {
                Ok(_) => assert!(replace(answer, &spelled(end), &spelled(own.instead.load(SeqCst)))),
                Err(_) => drop(own.true_answers.fetch_add(1, SeqCst)),
            }
        });
        (scene.with(json!({"kafka": {"brokers": proxy.address}})), leader, proxy)
    }

    fn will_say(&self, instead: i64, times: usize) {
        self.instead.store(instead, SeqCst);
        self.times.store(times, SeqCst);
        self.true_answers.store(0, SeqCst);
    }

    fn wait_until_corrected(&self) {
        wait_until("the true end was given again", || self.true_answers.load(SeqCst) >= 2);
    }
}

/// Offset 10 is held, so the 20 records after it are in Temporal and not committed.
fn behind_a_held_record() -> (Scene, Arc<StaleLeader>, KafkaProxy, Process) {
    let route = json!({"workflow": {"type": "NobodyRunsThis"}, "signal": {"rate": 0.001}});
    let (scene, leader, proxy) = StaleLeader::before(Scene::new(1).route(route), 31);
    let bridge = scene.run("bridge");
    scene.send(1, 10);
    scene.wait_for_commit();
    scene.send(1, 1);
    scene.produce(scene.events_of((0..20).map(|_| "other".into())));
    bridge.wait_for_delivered(30);
    (scene.route(json!({"signal": {"rate": 4}})), leader, proxy, bridge)
}

#[test]
fn one_low_answer_does_not_cost_a_running_bridge_its_replay_filter() {
    let (scene, leader, _proxy, bridge) = behind_a_held_record();
    let epoch = || scene.kafka.commit_note(&scene.group(), &scene.name)["epoch"].clone();
    let before = epoch();
    leader.will_say(20, 1);
    leader.wait_until_corrected();
    assert!(!bridge.log().contains("cut short"), "{}", bridge.log());
    assert_eq!(epoch(), before);
}

fn takes_over_after_hearing(end: i64) {
    let (scene, leader, _proxy, bridge) = behind_a_held_record();
    bridge.kill();
    // A new run knows none of the old one's request IDs.
    scene.temporal.cli("workflow terminate -w accumulator-other");
    leader.will_say(end, 1);
    let bridge = scene.run("bridge");
    scene.wait_for_commit();
    bridge.wait_for_metric("records_total", "", 21);
    assert_eq!(bridge.metric("items_total", ""), 1);
    assert_eq!(leader.times.load(SeqCst), 0);
}

#[test]
fn a_new_owner_that_hears_an_end_below_the_commit_repeats_nothing() {
    takes_over_after_hearing(5);
}

#[test]
fn a_new_owner_that_hears_an_end_below_what_was_sent_repeats_nothing() {
    takes_over_after_hearing(11);
}

#[test]
fn a_commit_that_stays_past_the_end_is_of_a_shorter_log() {
    let scene = Scene::new(1);
    scene.send(2, 10);
    scene.kafka.reset_offsets(&scene.group(), &scene.name, 500);
    let weir = scene.run_all();
    check(&scene);
    assert_has(&weir.log(), &["not of this log"]);
}

#[test]
fn a_topic_that_gains_an_id_is_the_same_topic() {
    let (scene, has_ids) = (Scene::new(1), Arc::new(AtomicBool::new(false)));
    let (name, shows_ids) = (scene.name.clone(), has_ids.clone());
    let proxy = KafkaProxy::to(&scene.kafka.brokers, move |api, answer| {
        let spelled = [&[name.len() as u8 + 1], name.as_bytes()].concat();
        if let Some(at) = find(answer, &spelled).filter(|_| api == METADATA && !shows_ids.load(SeqCst)) {
            answer[at + spelled.len()..][..16].fill(0);
        }
    });
    let scene = scene.with(json!({"kafka": {"brokers": proxy.address}}));
    let (weir, note) = (scene.run_all(), || scene.kafka.commit_note(&scene.group(), &scene.name));
    scene.under_load(3, 50, || {
        let before = wait_for("weir has committed", || Some(note()).filter(Value::is_object));
        assert_eq!(before["topic_id"], "");
        has_ids.store(true, SeqCst);
        wait_until("the note has the ID", || note()["topic_id"] != "");
        assert_eq!(note()["epoch"], before["epoch"]);
    });
    check(&scene);
    assert!(!weir.log().contains("recreated"));
}
