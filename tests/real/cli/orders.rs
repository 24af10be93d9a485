//! `weir pause`, `resume` and `abandon`.

use crate::support::*;

fn delivered(replicas: &[Process]) -> i64 {
    replicas.iter().map(Process::delivered).sum()
}

#[test]
fn a_paused_route_stops_on_all_replicas_and_stays_so_after_a_crash() {
    let scene = Scene::new(4);
    let (mut replicas, _others) = (scene.replicas(), scene.run("worker,mirror"));
    let signalled = scene.under_load(8, 200, || {
        wait_until("both deliver", || replicas.iter().all(|it| it.delivered() > 0));
        assert_has(&scene.cli(&["pause"]).ok(), &["is paused"]);
        let signalled = scene.audit()["delivered"].clone();
        replicas.iter().for_each(|it| assert_eq!(it.metric("paused", ""), 1));
        replicas[0].signal(libc::SIGKILL);
        replicas[0] = scene.run("bridge");
        replicas[0].wait_for_metric("lag_records", "", 100);
        assert_has(&scene.cli(&["pause"]).ok(), &["was paused already"]);
        signalled
    });
    assert_eq!((replicas[0].delivered(), &scene.audit()["delivered"]), (0, &signalled));
    assert_has(&replicas[0].log(), &["the route is paused"]);
    assert_has(&replicas[0].get("/status.json").1, &["\"paused\":true"]);
    assert_has(&scene.cli(&["status"]).stdout, &["the route is paused"]);
    assert_has(&scene.cli(&["trace", "g0"]).ok(), &["waiting: the route is paused"]);
    assert_has(&scene.cli(&["resume"]).ok(), &["is resumed"]);
    checker::check(&scene);
    assert_eq!(replicas[1].metric("paused", ""), 0);
}

#[test]
fn a_paused_group_waits_alone_and_its_retention_alert_still_fires() {
    let scene = Scene::new(2).spread().padded(1000);
    scene.kafka.set_topic(&scene.name, "retention.ms", "7200000");
    assert_has(&scene.cli(&["pause", "g0"]).ok(), &["is paused; no replica is running"]);
    let old = chrono::Utc::now().timestamp_millis() - 5_400_000;
    scene.produce(scene.events(1, 4).into_iter().map(|it| Outgoing { timestamp: Some(old), ..it }));
    let (mut replicas, _others) = (scene.replicas(), scene.run("worker,mirror"));
    scene.send(3, 30);
    wait_until("the others are delivered", || delivered(&replicas) == 20);
    replicas[0].signal(libc::SIGKILL);
    replicas[0] = scene.run("bridge");
    scene.send(3, 30);
    scene.wait_for_audit(json!({"delivered": 40, "waiting": 24}));
    wait_until("retention is near", || replicas.iter().any(|it| it.metric("problem", "retention") == 1));
    assert_eq!(replicas[1].metric("paused_groups", ""), 1);
    assert!(scene.temporal.describe("accumulator-g0").is_none());
    scene.cli(&["resume", "g0"]).ok();
    checker::check(&scene);

    let shared = scene.route(json!({"workflow": {"id": "all"}}));
    assert_has(&shared.cli(&["pause", "g0"]).fails(2), &["share workflows"]);
}

#[test]
fn an_abandoned_groups_records_become_dead_letters_once_and_can_be_replayed() {
    let scene = Scene::new(2).spread();
    let (mut replicas, _others) = (scene.replicas(), scene.run("worker,mirror"));
    scene.send(2, 10);
    scene.wait_for_commit();
    scene.cli(&["pause", "g0"]).ok();
    scene.send(2, 6000);
    assert_has(&scene.cli(&["abandon", "g0", "--dry-run"]).ok(), &["3000 records", "Nothing was changed"]);
    let interrupted = Process::start(&mut scene.command(&["abandon", "g0"]));
    replicas[0].wait_for_log("are abandoned");
    replicas[0].signal(libc::SIGKILL);
    interrupted.kill();
    replicas[0] = scene.run("bridge");
    assert_has(&scene.cli(&["abandon", "g0"]).ok(), &["are now dead letters"]);
    scene.wait_for_commit();
    assert_eq!(scene.audit(), json!({"delivered": 3010, "dead_letter": 3000}));
    let letters = scene.dead_letters().until_end();
    assert_eq!(letters.len(), 3000);
    assert!(
        letters
            .iter()
            .all(|it| it.header("weir.dead_letter.cause") == "abandoned" && it.json()["group"] == "g0")
    );

    scene.cli(&["resume", "g0"]).ok();
    scene.send(1, 2);
    scene.wait_for_commit();
    assert_has(&scene.cli(&["dlq", "replay", "--cause", "abandoned"]).ok(), &["3000 delivered"]);
    scene.wait_for_audit(json!({"delivered": 6012}));
}

#[test]
fn a_group_whose_workflow_is_missing_is_abandoned_without_a_pause() {
    let route = json!({"delivery": "signal", "workflow": {"id": "none-{group}"}, "accumulator": null, "missing_workflow": {"wait": "1h"}, "signal": {"name": "s", "format": "item"}});
    let scene = Scene::new(1).route(route);
    scene.send(2, 6);
    assert_has(&scene.cli(&["abandon", "g1"]).ok(), &["no replica is running", "3 records"]);
    let _bridge = scene.run("bridge");
    scene.dead_letters().until_count(3);
    assert_has(&scene.cli(&["abandon", "g0"]).ok(), &["3 records", "are now dead letters"]);
    scene.wait_for_commit();
    assert_eq!(scene.audit(), json!({"dead_letter": 6}));
}

#[test]
fn only_the_groups_events_of_a_split_record_are_abandoned_and_a_discarded_letter_is_no_loss() {
    let scene = Scene::new(1).route(json!({"split": "value"}));
    let _bridge = scene.run("bridge");
    scene.cli(&["pause", "a"]).ok();
    scene.produce([Outgoing::of(json!([{"group": "a", "id": 0}, {"group": "b", "id": 1}]).to_string())]);
    assert_has(&scene.cli(&["abandon", "a"]).ok(), &["1 records"]);
    assert_eq!(
        [scene.fates(&["trace", "a"]), scene.fates(&["trace", "b"])],
        [["dead_letter"], ["delivered"]]
    );
    let listed = |group| json_lines(&scene.cli(&["dlq", "list", "--json", "--group", group]).ok()).len();
    assert_eq!((listed("a"), listed("b")), (1, 0));

    scene.cli(&["resume", "a"]).ok();
    scene.produce([Outgoing::of(json!([{"group": "a", "id": 2}]).to_string())]);
    scene.wait_for_commit();
    let letters = scene.kafka.all(&format!("weir.{}.dlq", scene.name), rdkafka::Offset::End);
    block_on(scene.kafka.admin.delete_records(&letters, &Default::default())).unwrap();
    assert_eq!(scene.fates(&["audit"]), ["unknown", "delivered"]);
}

#[test]
fn an_abandoned_record_that_kafka_has_deleted_keeps_its_item() {
    let scene = Scene::new(1);
    let bridge = scene.run("bridge");
    scene.cli(&["pause", "g0"]).ok();
    scene.send(1, 2);
    bridge.wait_for_metric("records_total", "", 2);
    block_on(
        scene
            .kafka
            .admin
            .delete_records(&scene.kafka.all(&scene.name, rdkafka::Offset::Offset(1)), &Default::default()),
    )
    .unwrap();
    scene.cli(&["abandon", "g0"]).ok();
    let letters = scene.dead_letters().until_end();
    assert_eq!([&letters[0].json()["value"]["id"], &letters[1].json()["id"]], [0, 1]);
}
