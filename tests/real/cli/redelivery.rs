//! `weir redeliver`, and replays of chosen dead letters.

use crate::bridge::{jobs, life_cycle};
use crate::support::*;

fn text(millis: i64) -> String {
    chrono::DateTime::from_timestamp_millis(millis).unwrap().to_rfc3339()
}

#[test]
fn an_hour_is_handed_on_once_more_though_the_command_and_a_replica_are_killed() {
    let scene =
        Scene::new(2).route(json!({"accumulator": {"lifetime": "entity"}, "signal": {"max_bytes": 1200}}));
    let start = chrono::Utc::now().timestamp_millis() - 3_600_000;
    let timed = |(index, event)| Outgoing { timestamp: Some(start + index), ..event };
    scene.produce((0..).zip(scene.events(4, 400)).map(timed));
    let ([killed, _other], _others) = (scene.replicas(), scene.run("worker,mirror"));
    scene.items(400);
    scene.wait_for_commit();
    let command = ["redeliver", "--from", &text(start + 100), "--to", &text(start + 300)];
    assert_has(&scene.cli(&[&command[..], &["--dry-run"]].concat()).ok(), &["200 records would be sent"]);
    let signals = scene.temporal.calls(Some("SignalWithStartWorkflowExecution"));
    let interrupted = Process::start(&mut scene.command(&command));
    wait_until("some are sent", || {
        scene.temporal.calls(Some("SignalWithStartWorkflowExecution")) > signals + 4
    });
    interrupted.kill();
    killed.kill();
    assert_has(&scene.cli(&command).ok(), &["was interrupted", "200 records sent again"]);
    assert_has(&scene.cli(&command).ok(), &["nothing is sent", "--again"]);
    let ids_sent_again = |count| {
        let items = scene.items(count).into_iter().filter(|(_, item)| item["redelivered_from"].is_string());
        let mut ids = Vec::from_iter(items.map(|(_, item)| item["value"]["id"].as_u64().unwrap()));
        ids.sort_unstable();
        ids
    };
    assert_eq!(ids_sent_again(600), Vec::from_iter(100..300));
    assert_eq!(scene.audit(), json!({"delivered": 400}));
    assert_has(
        &scene.cli(&[&command[..], &["--again", "--group", "g1"]].concat()).ok(),
        &["50 records sent again"],
    );
    assert_eq!(ids_sent_again(650).len(), 250);
    assert_has(&scene.cli(&["redeliver"]).fails(2), &["--missing"]);
}

#[test]
fn a_start_runs_again_and_a_signal_is_no_resend() {
    let scene = life_cycle::route(Scene::new(1), "1h").route(json!({"item_key": "value.type"}));
    let kinds = ["created", "paid", "created", "shipped"];
    scene.produce([1, 2].into_iter().flat_map(|order| kinds.map(|kind| life_cycle::event(order, kind))));
    let (_worker, _bridge) = (scene.python_worker(), scene.run("bridge"));
    life_cycle::closed_runs(&scene, 2);
    scene.wait_for_commit();
    assert_has(&scene.cli(&["redeliver", "--group", "1"]).ok(), &["3 records sent again"]);
    let runs = life_cycle::closed_runs(&scene, 3);
    let results =
        Vec::from_iter(runs.iter().filter(|run| run.workflow_id == "order-1").filter_map(Run::result));
    assert_eq!(results, vec![life_cycle::seen(1, &["created", "paid", "shipped"]); 2]);
    assert_eq!(scene.audit(), json!({"delivered": 6, "skipped": 2}));
}

#[test]
fn a_redelivery_ends_no_workflow() {
    let scene = jobs::route(Scene::new(1));
    scene.produce([jobs::record("a", 0, "replace", "wait"), jobs::record("a", 1, "terminate", "")]);
    let _bridge = scene.run("bridge");
    scene.wait_for_commit();
    assert_has(
        &scene.cli(&["redeliver", "--group", "a"]).ok(),
        &["1 that would cancel or terminate", "1 records sent again"],
    );
    let open = scene.temporal.describe("a").unwrap();
    assert!(open.close_time.is_none());

    // The start waits for the open workflow, and does not replace it.
    let starts = || scene.temporal.calls(Some("StartWorkflowExecution"));
    let (before, mut again) =
        (starts(), Process::start(&mut scene.command(&["redeliver", "--group", "a", "--again"])));
    wait_until("it has tried", || starts() > before);
    assert!(again.is_running());
    assert_eq!(scene.temporal.describe("a").unwrap().execution, open.execution);
}

#[test]
fn only_the_groups_events_of_a_split_record_are_sent_again() {
    let scene = Scene::new(1).route(json!({"split": "value"}));
    scene.produce([Outgoing::of(
        json!([{"group": "a", "id": 0}, {"group": "b", "id": 1}, {"group": "a", "id": 2}]).to_string(),
    )]);
    let _weir = scene.run_all();
    scene.wait_for_commit();
    scene.cli(&["redeliver", "--group", "a"]).ok();
    let signals = |id| {
        scene
            .temporal
            .runs()
            .iter()
            .filter(|run| run.workflow_id == id)
            .map(|run| run.signals().count())
            .sum::<usize>()
    };
    scene.items(5);
    assert_eq!((signals("accumulator-a"), signals("accumulator-b")), (2, 1));
    assert_eq!(scene.fates(&["trace", "b"]), ["delivered"]);
}

#[test]
fn dead_letters_are_listed_and_replayed_by_group_cause_and_time_and_each_only_once() {
    let scene = Scene::new(2).route(json!({"item_key": "value.absent", "dead_letter_limit": {"share": 1.0}}));
    let start = chrono::Utc::now().timestamp_millis() - 60_000;
    let timed = |(index, event)| Outgoing { timestamp: Some(start + index), ..event };
    scene.produce((0..).zip(scene.events(3, 30)).map(timed).chain([Outgoing::of("{")]));
    let replicas = scene.replicas();
    scene.wait_for_commit();
    drop(replicas);
    let scene = scene.route(json!({"item_key": "value.id", "signal": {"max_bytes": 300}}));
    let listed =
        |filter: &[&str]| json_lines(&scene.cli(&[&["dlq", "list", "--json"], filter].concat()).ok()).len();
    assert_eq!(
        [listed(&["--group", "g1"]), listed(&["--cause", "bad_value"]), listed(&["--to", &text(start + 6)])],
        [10, 1, 6]
    );
    assert_has(&scene.cli(&["dlq", "list", "--cause", "other"]).fails(2), &["no_item_key"]);

    let interrupted = Process::start(&mut scene.command(&["dlq", "replay", "--group", "g1"]));
    wait_until("some are sent", || scene.temporal.describe("accumulator-g1").is_some());
    interrupted.kill();
    scene.cli(&["dlq", "replay", "--group", "g1"]).ok();
    assert_has(&scene.cli(&["dlq", "replay", "--to", &text(start + 6)]).ok(), &["4 delivered"]);
    assert_eq!((listed(&[]), listed(&["--all"])), (17, 31));
    assert_has(&scene.cli(&["dlq", "replay"]).ok(), &["16 delivered, 1 refused again"]);
    assert_eq!(scene.audit(), json!({"delivered": 30, "dead_letter": 1}));
}

#[test]
fn two_who_give_one_command_send_each_record_once() {
    let scene = Scene::new(4).route(json!({"signal": {"max_bytes": 300}}));
    scene.send(12, 144);
    let bridge = scene.run("bridge");
    scene.wait_for_commit();
    bridge.stop();
    let both = [(); 2]
        .map(|()| Process::start(&mut scene.command(&["redeliver", "--from", "2020-01-01T00:00:00Z"])));
    both.into_iter().for_each(|command| assert_has(&command.wait().ok(), &["144 records"]));
    let items = |run: &Run| {
        run.arguments("add-items")
            .iter()
            .map(|json| String::from_utf8_lossy(json).matches("redelivered_from").count())
            .sum::<usize>()
    };
    assert_eq!(scene.temporal.runs().iter().map(items).sum::<usize>(), 144);
}

#[test]
fn what_a_run_of_the_earlier_workflow_id_took_is_sent_to_the_new_one() {
    let scene = Scene::new(1);
    scene.send(1, 2);
    let bridge = scene.run("bridge");
    scene.wait_for_commit();
    bridge.stop();
    scene.temporal.cli("workflow terminate -w accumulator-g0");
    let scene = scene.route(json!({"workflow": {"id": "new-{group}"}}));
    scene.wait_for_audit(json!({"missing": 2}));
    assert_has(&scene.cli(&["redeliver", "--missing"]).ok(), &["2 records sent again"]);
    assert_eq!(scene.audit(), json!({"delivered": 2}));
}

#[test]
fn an_open_window_of_the_logs_clock_loses_nothing_to_a_redelivery_or_an_abandonment() {
    let accumulator = json!({"clock": "log", "inactivity": "1h", "max_wait": "2h"});
    let scene = Scene::new(1).route(json!({"accumulator": accumulator, "signal": {"max_bytes": 400}}));
    let now = chrono::Utc::now().timestamp_millis();
    let at = |ago: i64| move |event| Outgoing { timestamp: Some(now - ago), ..event };
    scene.produce(scene.events(1, 10).into_iter().map(at(60_000)));
    let _weir = scene.run_all();
    let sent =
        wait_for("some are sent ahead", || scene.audit()["delivered"].as_u64().filter(|count| *count >= 6));
    assert_has(&scene.cli(&["redeliver", "--group", "g0"]).ok(), &["that still wait"]);
    scene.cli(&["pause", "g0"]).ok();
    scene.cli(&["abandon", "g0"]).ok();
    scene.cli(&["resume", "g0"]).ok();
    scene.cli(&["dlq", "replay"]).ok();
    scene.cli(&["flush", "g0"]).ok();
    let items = scene.items(10 + sent as usize);
    let first_times = items.iter().filter(|(_, item)| item["redelivered_from"].is_null());
    assert_eq!(
        Vec::from_iter(first_times.map(|(_, item)| item["offset"].as_u64().unwrap())),
        Vec::from_iter(0..10)
    );
    assert_eq!(scene.audit(), json!({"delivered": 10}));
}
