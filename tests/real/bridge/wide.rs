//! Routes with many partitions. `make wide-test` gives them 5,000.

use crate::support::checker::*;
use crate::support::*;

const GROUPS: usize = 64;

#[test]
fn hundreds_of_partitions_go_on_after_an_outage_and_a_crash_and_are_not_ready_while_commits_fail() {
    let partitions = setting("PARTITIONS", 500) as i32;
    let kafka = Kafka::cluster(1, &["message.max.bytes=1048588"]);
    let (scene, proxy) = Scene::on(kafka, TemporalServer::own(), partitions)
        .route(json!({"workflow": {"type": "NobodyRunsThis"}}))
        .proxied();
    let produce_backlog = || {
        let events = scene.events(GROUPS, GROUPS * partitions as usize).into_iter().enumerate();
        scene.produce(events.map(|(index, it)| Outgoing { partition: Some((index / GROUPS) as i32), ..it }));
    };
    produce_backlog();
    proxy.set(Mode::Away);
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("oldest_undelivered_seconds", "", 20);
    proxy.set(Mode::Pass);
    scene.wait_for_commit();

    bridge.stop();
    produce_backlog();
    let interrupted = scene.run("bridge");
    interrupted.wait_for_delivered(1);
    interrupted.kill();
    let bridge = scene.run("bridge");
    check_histories(&scene);

    let bridge = bridge.ready();
    scene.kafka.set_topic("__consumer_offsets", "max.message.bytes", "100");
    scene.send(1, 1);
    wait_until("the route is not ready", || bridge.get("/readyz").0 == 503);
    assert_has(&bridge.log(), &["cannot commit offsets"]);
    scene.kafka.set_topic("__consumer_offsets", "max.message.bytes", "1048588");
    scene.wait_for_commit();
    bridge.ready();
}

/// A costly filter keeps the route's thread busy for seconds.
#[test]
fn a_busy_route_decodes_on_other_threads_too_and_keeps_its_order() {
    let costly = "[1, 2, 3, 4, 5, 6, 7, 8].all(a, [1, 2, 3, 4, 5, 6, 7, 8].all(b, sha256(value.group) != string(a + b)))";
    let scene = Scene::new(2).route(json!({"filter": costly}));
    scene.send(5, 8000);
    scene.produce([Outgoing::of("not JSON").keyed("g0")]);
    scene.send(5, 8000);
    let bridge = scene.run("bridge");
    let has_helper = || {
        let threads = std::fs::read_dir(format!("/proc/{}/task", bridge.id())).unwrap().flatten();
        threads
            .filter_map(|it| std::fs::read_to_string(it.path().join("comm")).ok())
            .any(|name| name.trim() == "weir-decode")
    };
    wait_until("another thread decodes", has_helper);
    checker::check_histories(&scene);
    assert_eq!(scene.dead_letters().until_end().len(), 1);
}
