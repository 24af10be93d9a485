//! Groups under `group.protocol: consumer`.

use std::sync::{Arc, LazyLock};

use super::crashes::kill_with_signals_unanswered;
use crate::support::checker::*;
use crate::support::*;

/// Sessions far shorter than weir's lease, which is the worst that the brokers can be set to.
pub const SHORT_SESSIONS: [&str; 4] = [
    "group.consumer.min.session.timeout.ms=3000",
    "group.consumer.session.timeout.ms=3000",
    "group.consumer.min.heartbeat.interval.ms=500",
    "group.consumer.heartbeat.interval.ms=500",
];

pub fn consumer_protocol() -> Value {
    json!({"kafka": {"properties": {"group.protocol": "consumer"}}})
}

fn scene(partitions: i32) -> Scene {
    static KAFKA: LazyLock<Arc<Kafka>> = LazyLock::new(|| Kafka::cluster(1, &SHORT_SESSIONS).share());
    Scene::on(KAFKA.clone(), TemporalServer::own(), partitions)
}

#[test]
fn a_running_group_changes_protocol_and_replicas_join_leave_and_die() {
    let scene = scene(4).spread();
    let (_worker, classic) = (scene.run("worker"), scene.run("bridge,mirror").ready());
    let scene = scene.with(consumer_protocol());
    scene.cli(&["check"]).ok();
    let _last = scene.under_load(4, 40, || {
        let join = || {
            let replica = scene.run("bridge,mirror").ready();
            replica.wait_for_metric("items_total", "", 40);
            replica
        };
        let first = join();
        classic.stop();
        let second = join();
        first.stop();
        let third = join();
        second.kill();
        third.wait_for_metric("partitions", "", 4);
        third
    });
    check(&scene);
}

#[test]
fn a_replica_with_no_partition_is_ready() {
    let scene = scene(1).with(consumer_protocol());
    let first = scene.run("bridge");
    first.wait_for_metric("partitions", "", 1);
    assert_eq!(scene.run("bridge").ready().metric("partitions", ""), 0);
}

#[test]
fn a_crash_repeats_nothing() {
    kill_with_signals_unanswered(scene(3).with(consumer_protocol()));
}

#[test]
fn the_next_owner_waits_out_the_lease_of_a_member_that_was_dropped_unawares() {
    let mut scene = scene(1).with(consumer_protocol());
    let (usual, kafka) = (scene.config.clone(), kafka_proxy::KafkaProxy::to(&scene.kafka.brokers, |_, _| {}));
    scene = scene
        .with(json!({"kafka": {"brokers": kafka.address, "properties": {"session.timeout.ms": 30_000}}}))
        .route(json!({"signal": {"linger": "17s"}}));
    let cut_off = scene.run("bridge").ready();
    scene.send(4, 20);
    wait_until("the records are granted", || {
        scene.kafka.commit_note(&scene.group(), &scene.name)["until"].as_i64() >= Some(20)
            && cut_off.metric("records_total", "") == 20
    });
    // It has lost its partition after three seconds, and still sends within its lease.
    drop(kafka);
    scene.config = usual;
    let _next = scene.run("bridge,worker,mirror");
    scene.wait_for_commit();
    wait_until("the cut-off replica has sent or given up", || {
        cut_off.metric("lanes", "") == 0 || cut_off.metric("oldest_undelivered_seconds", "") > 30
    });
    check(&scene);
}

#[test]
fn the_lease_of_a_classic_member_is_waited_out_once_its_group_has_moved_on() {
    let scene = scene(1).route(json!({"signal": {"linger": "17s"}}));
    let classic = scene.run("bridge");
    scene.send(1, 5);
    wait_until("the records are granted", || {
        scene.kafka.commit_note(&scene.group(), &scene.name)["until"].as_i64() > Some(5)
    });
    let scene = scene.with(consumer_protocol()).route(json!({"signal": {"linger": "100ms"}}));
    classic.kill();
    let next = scene.run("bridge");
    let runs = check_histories(&scene);
    let taken_over = json_lines(&next.log()).into_iter().find(|line| line["message"] == "reading").unwrap();
    let taken_at = chrono::DateTime::parse_from_rfc3339(taken_over["timestamp"].as_str().unwrap()).unwrap();
    let waited = runs[0].signals().next().unwrap().0 - taken_at.timestamp_millis();
    assert!(waited >= 5500, "it sent after {waited} ms, and the lease has 6 seconds");
}
