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

/// A mirror whose last commit loses its markers in the output, in the checkpoints, or in both.
struct Loss {
    scene: Scene,
    in_output: bool,
    in_checkpoints: bool,
    published: u64,
    _worker: Process,
}

impl Loss {
    fn new(scene: Scene, in_output: bool, in_checkpoints: bool) -> Self {
        let scene = scene.mirror(json!({"query": "TaskQueue = 'python'", "checkpoint_partitions": 1}));
        Self { _worker: scene.python_worker(), scene, in_output, in_checkpoints, published: 0 }
    }

    /// The output and the checkpoints, each with whether it loses its markers.
    fn topics(&self) -> [(String, bool); 2] {
        let name = &self.scene.name;
        [(format!("{name}.out"), self.in_output), (format!("weir.{name}.checkpoints"), self.in_checkpoints)]
    }

    fn commit_an_event_last(&mut self) {
        let [(output, _), (checkpoints, _)] = self.topics();
        let (scene, published) = (&self.scene, &mut self.published);
        scene.kafka.create_topic(&output, 3, &[]);
        start(scene, "w", json!({"end": "wait"}));
        wait_until("the mirror's last transaction has an event, and not only the horizon", || {
            let mirror = scene.run("mirror").ready();
            (0..2).for_each(|_| publish_and_check(scene, published));
            mirror.stop();
            let last = scene.kafka.tap(&checkpoints).until_end().pop().unwrap();
            last.key.unwrap() != b"horizon" && !scene.kafka.has_open_transaction(&checkpoints)
        });
    }

    fn copy_on(&mut self) {
        for (topic, is_lost) in self.topics() {
            assert_eq!(self.scene.kafka.has_open_transaction(&topic), is_lost, "{topic}");
        }
        let mirror = self.scene.run("mirror");
        if self.in_output && self.in_checkpoints {
            // The hidden event needs no later one to bring it out.
            self.scene.output().until_count(self.published as usize);
        }
        publish_and_check(&self.scene, &mut self.published);
        assert_eq!(mirror.log().contains("Kafka has left a transaction open"), self.in_checkpoints);
    }
}

/// Each has a thread, whose name tells which one failed.
fn side_by_side(losses: &mut [Loss], step: fn(&mut Loss)) {
    std::thread::scope(|scope| {
        for loss in losses {
            let thread = std::thread::Builder::new().name(format!("{:?}", loss.topics()));
            thread.spawn_scoped(scope, move || step(loss)).unwrap();
        }
    });
}

/// The three share a broker, since its start and restart are most of their cost.
#[test]
fn a_commit_that_lost_all_its_markers_or_its_checkpoints_or_its_outputs_is_copied_once() {
    let (kafka, temporal) = (Kafka::own(), TemporalServer::own());
    let mut losses = [(true, true), (false, true), (true, false)].map(|(in_output, in_checkpoints)| {
        Loss::new(Scene::on(kafka.clone(), temporal.clone(), 1), in_output, in_checkpoints)
    });
    side_by_side(&mut losses, Loss::commit_an_event_last);
    for (topic, _) in losses.iter().flat_map(Loss::topics).filter(|(_, is_lost)| *is_lost) {
        kafka.cut_last_markers(&topic);
    }
    kafka.restart();
    side_by_side(&mut losses, Loss::copy_on);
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
