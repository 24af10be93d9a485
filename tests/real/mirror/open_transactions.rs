//! The mirror, where Kafka leaves a transaction without its end markers.

use std::time::Duration;

use rdkafka::producer::{FutureProducer, Producer};
use temporalio_common::protos::temporal::api::enums::v1::WorkflowExecutionStatus::*;

use super::copying::{numbers, publishers, start};
use crate::support::*;

/// Publishes the stream's next event, and checks that all up to it are in the output once.
#[track_caller]
fn publish_and_check(scene: &Scene, published: &mut u64) {
    scene.temporal.signal("w", "publish", &[json!("even"), json!({"n": published})]);
    let mut output = scene.output();
    let records = output.until("the event is copied", |records| numbers(records, "w").contains(published));
    *published += 1;
    assert_eq!(numbers(records, "w"), (0..*published).collect::<Vec<_>>());
}

fn copies_once_after_losing_markers(in_output: bool, in_checkpoints: bool) {
    let scene = Scene::on(Kafka::own(), TemporalServer::own(), 1)
        .mirror(json!({"query": "TaskQueue = 'python'", "checkpoint_partitions": 1}));
    let (output, checkpoints) = (format!("{}.out", scene.name), format!("weir.{}.checkpoints", scene.name));
    scene.kafka.create_topic(&output, 3, &[]);
    let (_worker, mut published) = (scene.python_worker(), 0);
    start(&scene, "w", json!({"end": "wait"}));
    wait_until("the mirror's last transaction has an event, and not only the horizon", || {
        let mirror = scene.run("mirror").ready();
        (0..2).for_each(|_| publish_and_check(&scene, &mut published));
        mirror.stop();
        let last = scene.kafka.tap(&checkpoints).until_end().pop().unwrap();
        last.key.unwrap() != b"horizon" && !scene.kafka.has_open_transaction(&checkpoints)
    });
    let topics = [(&output, in_output), (&checkpoints, in_checkpoints)];
    for (topic, _) in topics.iter().filter(|(_, is_lost)| *is_lost) {
        scene.kafka.cut_last_markers(topic);
    }
    scene.kafka.restart();
    assert_eq!(topics.map(|(topic, _)| scene.kafka.has_open_transaction(topic)), [in_output, in_checkpoints]);
    let mirror = scene.run("mirror");
    if in_output && in_checkpoints {
        // The hidden event needs no later one to bring it out.
        scene.output().until_count(published as usize);
    }
    publish_and_check(&scene, &mut published);
    assert_eq!(mirror.log().contains("Kafka has left a transaction open"), in_checkpoints);
}

#[test]
fn a_commit_that_lost_all_its_markers_is_copied_once() {
    copies_once_after_losing_markers(true, true);
}

#[test]
fn a_commit_that_lost_its_checkpoints_marker_is_copied_once() {
    copies_once_after_losing_markers(false, true);
}

#[test]
fn a_commit_that_lost_its_outputs_marker_comes_out_with_the_next() {
    copies_once_after_losing_markers(true, false);
}

#[test]
fn nothing_is_acknowledged_or_copied_again_while_its_checkpoint_is_hidden() {
    let scene = publishers().mirror(json!({"checkpoint_partitions": 1, "ack_signal": "finish"}));
    let checkpoints = format!("weir.{}.checkpoints", scene.name);
    let (_worker, mirror) = (scene.python_worker(), scene.run("mirror").ready());
    scene.kafka.tap(&checkpoints).until_count(1);
    let properties = [("transactional.id", &*scene.name), ("transaction.timeout.ms", "600000")];
    let blocker: FutureProducer = scene.kafka.client(&properties).create().unwrap();
    blocker.init_transactions(Duration::from_secs(60)).unwrap();
    blocker.begin_transaction().unwrap();
    Kafka::produce_with(&blocker, &checkpoints, [Outgoing::of("").keyed("blocker")]);
    start(&scene, "w", json!({"events": 2, "end": "wait"}));
    mirror.wait_for_log("Kafka has left a transaction open");
    assert_eq!(scene.temporal.describe("w").unwrap().status(), Running);
    blocker.abort_transaction(Duration::from_secs(60)).unwrap();
    scene.temporal.wait_for_status("w", Completed);
    start(&scene, "later", json!({"events": 1}));
    let mut output = scene.output();
    let records = output.until("the later one is copied", |records| numbers(records, "later") == [0]);
    assert_eq!(numbers(records, "w"), [0, 1]);
}
