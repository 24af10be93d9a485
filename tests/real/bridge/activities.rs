//! `delivery: activity`: a standalone activity for each batch or record, with no workflow.

use std::path::PathBuf;

use super::changes::{end_windows, on_log_clock, produce_at, produce_steps, time_of};
use super::log_clock::outline;
use crate::support::checker::*;
use crate::support::*;

const START: Option<&str> = Some("StartActivityExecution");

fn for_each_record(scene: Scene, name: &str) -> Scene {
    // A task that a busy server has lost must still be tried again.
    let activity = json!({"name": name, "task_queue": "python", "retry": {"non_retryable": ["Declined"]}});
    scene.route(json!({"delivery": "activity", "accumulator": {"activity": activity}}))
}

pub fn for_each_batch(scene: Scene, name: &str) -> Scene {
    on_log_clock(for_each_record(scene, name))
}

/// The activity waits while the first file exists, and then refuses the group g0 while the second does.
fn with_switches(mut scene: Scene) -> (Scene, [PathBuf; 2], Process) {
    let files = ["HOLD", "REFUSAL"].map(|name| (name, scene.file(name, "")));
    scene.environment.extend(files.iter().map(|(name, file)| (*name, file.display().to_string())));
    let worker = scene.python_worker();
    (scene, files.map(|(_, file)| file), worker)
}

/// Once they have that many items in all.
fn batches(worker: &Process, items: usize) -> Vec<Value> {
    let count =
        |batches: &Vec<Value>| batches.iter().map(|it| it["items"].as_array().unwrap().len()).sum::<usize>();
    wait_for(&format!("{items} items are handed on"), || {
        Some(json_lines(&worker.stdout())).filter(|it| count(it) >= items)
    })
}

fn check_handed_on(scene: &Scene, worker: &Process) {
    scene.wait_for_commit();
    batches(worker, scene.sent_count());
    check_batches(scene, worker.stdout().lines());
}

#[test]
fn an_order_of_five_items_costs_one_start_and_no_workflow() {
    const ORDERS: usize = 50;
    let scene = for_each_batch(Scene::new(2), "record");
    let worker = scene.python_worker();
    assert_has(&scene.cli(&["check"]).stdout, &["Temporal has standalone activities"]);
    let bridge = scene.run("bridge");
    produce_at(&scene, 0, (0..5 * ORDERS).map(|index| format!("order{}", index % ORDERS)));
    end_windows(&scene, 0);
    check_handed_on(&scene, &worker);
    assert_eq!(batches(&worker, 0).len(), ORDERS);
    assert!(scene.temporal.calls(START) <= ORDERS as u64 + scene.temporal.timeouts());
    scene.temporal.assert_actions(0);
    assert_eq!(scene.temporal.list().len(), 0);
    bridge.wait_for_metric("standalone_activities_total", "completed", ORDERS as i64);
    assert_eq!(bridge.metric("billable_actions_total", ""), ORDERS as i64);
    assert_eq!(scene.audit(), json!({"delivered": 5 * ORDERS, "skipped": 2}));
    assert_has(&scene.cli(&["trace", "order7"]).ok(), &["its activity has completed"]);
    assert_has(&scene.cli(&["peek"]).ok(), &["goes to the activity \"accumulator-order"]);
    assert_has(&scene.cli(&["flush", "order7"]).fails(2), &["has no workflows"]);
}

/// Groups that go quiet, that never do, and that are flushed, with keys that come again with the same value or another.
fn mixed_log(scene: &Scene) -> Vec<Outgoing> {
    let mut random = fastrand::Rng::with_seed(7);
    let mut records = Vec::new();
    for step in 0..24 {
        for _ in 0..8 {
            let group = if random.bool() { "steady".into() } else { format!("g{}", random.u8(..12)) };
            let value =
                json!({"group": group, "id": random.u8(..14), "pad": "x".repeat(random.usize(..2) * 300)});
            let record =
                Outgoing { timestamp: time_of(step), ..Outgoing::of(value.to_string()).keyed(group) };
            records.push(if random.u8(..30) == 0 { Outgoing { value: None, ..record } } else { record });
        }
    }
    records.push(Outgoing { timestamp: time_of(40), ..scene.event("tick", 0) });
    records
}

fn gives_the_accumulators_batches(accumulator: Value) {
    let patch = json!({"group_key": "key", "tombstones": "flush", "accumulator": accumulator, "signal": {"rate": 100}});
    let scene = || for_each_batch(Scene::new(1), "record").route(patch.clone());
    let (own, model) = (scene(), scene().route(json!({"delivery": "signal_with_start"})));
    let (worker, models_worker, _model) =
        (own.python_worker(), model.python_worker(), model.run("bridge,worker"));
    [&own, &model].iter().for_each(|scene| scene.produce(mixed_log(scene)));
    let bridge = own.run("bridge").ready();
    bridge.wait_for_metric("standalone_activities_total", "started", 10);
    bridge.kill();
    let _bridge = own.run("bridge");
    own.wait_for_commit();
    model.wait_for_commit();
    let handed_on = batches(&worker, 0);
    let items = handed_on.iter().map(|it| it["items"].as_array().unwrap().len()).sum();
    assert_eq!(outline(handed_on), outline(batches(&models_worker, items)));
    let fates = own.audit();
    assert_eq!(fates, json!({"delivered": items, "skipped": 24 * 8 + 1 - items}));
}

#[test]
fn its_batches_are_the_accumulators_also_after_a_crash() {
    gives_the_accumulators_batches(json!({"max_wait": "25m", "max_items": 4}));
}

#[test]
fn so_are_an_entitys_that_keeps_the_last_of_each_key() {
    gives_the_accumulators_batches(
        json!({"max_wait": "25m", "max_bytes": 1400, "on_duplicate": "keep_last", "lifetime": "entity"}),
    );
}

#[test]
fn keys_last_through_windows_of_duplicates_and_end_with_the_quiet_also_across_a_crash() {
    let scene = for_each_batch(Scene::new(1), "record")
        .route(json!({"accumulator": {"max_wait": "12m", "max_items": 2}}));
    let send = |group: &str, step, id| {
        scene.produce([Outgoing { timestamp: time_of(step), ..scene.event(group, id) }])
    };
    (0..12).for_each(|step| send("steady", step, 0));
    [0, 1, 0].into_iter().for_each(|id| send("twice", 12, id));
    send("twice", 20, 0);
    let (worker, bridge) = (scene.python_worker(), scene.run("bridge"));
    wait_until("all but the last window is committed", || scene.committed() == 15);
    bridge.kill();
    end_windows(&scene, 20);
    let _bridge = scene.run("bridge");
    scene.wait_for_commit();
    let outline = outline(batches(&worker, 0));
    assert_eq!(outline["steady"], ["max_wait 0"]);
    assert_eq!(outline["twice"], ["max_items 0,1", "inactivity 0"]);
}

#[test]
fn a_groups_batches_go_one_at_a_time_and_a_next_owner_makes_dead_letters_of_one_that_fails() {
    let (scene, [hold, refusal], worker) = with_switches(for_each_batch(Scene::new(1), "record_when_free"));
    produce_at(&scene, 0, ["g0", "g1", "g0", "g1", "g0"].map(String::from));
    produce_at(&scene, 5, ["g1".into()]);
    end_windows(&scene, 5);
    let bridge = scene.run("bridge").ready();
    bridge.wait_for_metric("open_activities", "", 2);
    wait_until("both are running", || worker.log().matches("holding").count() == 2);
    assert_eq!(bridge.metric("main_lag_records", ""), 0);
    bridge.kill();
    let bridge = scene.run("bridge").ready();
    bridge.wait_for_metric("open_activities", "", 2);
    assert!(scene.temporal.calls(START) <= 2 + scene.temporal.timeouts());
    std::fs::remove_file(hold).unwrap();
    scene.wait_for_commit();
    assert_eq!(outline(batches(&worker, 3))["g1"], ["inactivity 1,3", "inactivity 5"]);
    let letters = scene.dead_letters().until_end();
    assert_eq!(Vec::from_iter(letters.iter().map(|it| it.json()["id"].clone())), [0, 2, 4]);
    assert!(
        letters.iter().all(|it| it.header("weir.dead_letter.cause") == "activity_failed" && it.key.is_some())
    );
    assert_has(letters[0].header("__connect.errors.exception.message"), &["card declined"]);
    assert_eq!(scene.audit(), json!({"delivered": 3, "dead_letter": 3, "skipped": 1}));

    scene.cli(&["dlq", "replay"]);
    assert!(scene.dead_letters().until_count(6).iter().all(|it| it.key.is_some()), "a replay failed too");
    std::fs::remove_file(refusal).unwrap();
    assert_has(&scene.cli(&["dlq", "replay"]).ok(), &["3 delivered"]);
    check_batches(&scene, worker.stdout().lines());
    scene.wait_for_audit(json!({"delivered": 6, "skipped": 1}));
}

#[test]
fn lost_answers_and_a_crash_repeat_no_batch_of_groups_that_span_partitions() {
    let (scene, proxy) =
        for_each_batch(Scene::new(3).spread(), "record").route(json!({"item_key": null})).proxied();
    let (worker, mut replicas) = (scene.python_worker(), scene.replicas());
    produce_steps(&scene, 0..6);
    batches(&worker, 1);
    proxy.set(Mode::DropAnswers);
    let started = scene.temporal.calls(START);
    produce_steps(&scene, 6..12);
    wait_until("a call has no answer", || {
        scene.temporal.calls(START) > started
            || replicas.iter().any(|it| it.metric("call_errors_total", "") > 0)
    });
    replicas[0].signal(libc::SIGKILL);
    proxy.set(Mode::Pass);
    replicas[0] = scene.run("bridge");
    end_windows(&scene, 12);
    check_handed_on(&scene, &worker);
}

#[test]
fn a_route_that_changes_to_activities_finishes_its_open_windows_in_their_workflows() {
    let scene = for_each_batch(Scene::new(1), "record");
    let earlier = json!({"delivery": "signal_with_start"});
    let (worker, _accumulators) = (scene.python_worker(), scene.run_changed(&earlier, "worker"));
    let bridge = scene.run_changed(&earlier, "bridge");
    produce_steps(&scene, 0..6);
    bridge.wait_for_metric("signals_total", "", 2);
    bridge.kill();
    let bridge = scene.run("bridge").ready();
    bridge.wait_for_log("keep their earlier rules");
    wait_until("the earlier rules have an end", || {
        scene.kafka.commit_note(&scene.group(), &scene.name)["earlier"][0][2] == 60
    });
    produce_steps(&scene, 6..10);
    end_windows(&scene, 10);
    scene.wait_for_commit();
    let items = batches(&worker, 100).into_iter().flat_map(|it| it["items"].as_array().unwrap().clone());
    let mut ids = Vec::from_iter(items.map(|item| item["value"]["id"].as_u64().unwrap()));
    ids.sort();
    assert_eq!(ids, Vec::from_iter(0..100));
    assert!(bridge.metric("standalone_activities_total", "started") > 0);
    assert_eq!(scene.audit(), json!({"delivered": 100, "skipped": 1}));
}

#[test]
fn without_the_logs_clock_each_record_is_an_activitys_argument() {
    let scene = for_each_record(Scene::new(1), "record_when_free").route(json!({"group_key": "key"}));
    let (scene, [hold, refusal], worker) = with_switches(scene);
    let events = scene.events(2, 8);
    let keyless =
        scene.events_of(["none".into(), "none".into()]).into_iter().map(|it| Outgoing { key: None, ..it });
    scene.produce(events.iter().cloned().chain(keyless).chain([events[1].clone()]));
    let bridge = scene.run("bridge");
    wait_until("each group and each keyless record has one running", || {
        worker.log().matches("holding").count() == 4
    });
    bridge.kill();
    std::fs::remove_file(hold).unwrap();
    let _bridge = scene.run("bridge");
    scene.wait_for_commit();
    let values = json_lines(&worker.stdout());
    let ids_of =
        |group| Vec::from_iter(values.iter().filter(|it| it["group"] == group).map(|it| it["id"].clone()));
    assert_eq!(ids_of("g1"), [1, 3, 5, 7]);
    assert_eq!(ids_of("none").len(), 2);
    let letters = scene.dead_letters().until_end();
    assert!(
        letters
            .iter()
            .map(|it| (&it.key, &it.value))
            .eq(events.iter().step_by(2).map(|it| (&it.key, &it.value)))
    );
    assert_eq!(scene.audit(), json!({"delivered": 6, "dead_letter": 4, "skipped": 1}));

    // The second replay takes over from the first, and so reads the keys of the runs that failed.
    scene.cli(&["dlq", "replay"]);
    scene.dead_letters().until_count(8);
    std::fs::remove_file(refusal).unwrap();
    assert_has(&scene.cli(&["dlq", "replay"]).ok(), &["4 delivered"]);
}

#[test]
fn a_batch_over_the_servers_payload_limit_is_halved_and_only_a_record_that_is_too_large_is_a_dead_letter() {
    let server = TemporalServer::start(false, &["limit.blobSize.error=5000", "limit.blobSize.warn=4000"]);
    let scene = for_each_batch(Scene::on(Kafka::shared(), server, 1).padded(1000), "record");
    produce_at(&scene, 0, vec!["g0".to_owned(); 6]);
    let large = Outgoing::of(json!({"group": "g0", "id": 99, "pad": "x".repeat(6000)}).to_string());
    scene.produce([Outgoing { timestamp: time_of(0), ..large }]);
    produce_at(&scene, 0, vec!["g0".to_owned(); 6]);
    end_windows(&scene, 0);
    let (worker, _bridge) = (scene.python_worker(), scene.run("bridge"));
    check_handed_on(&scene, &worker);
    assert_eq!(scene.dead_letters().until_end().len(), 1);
}

#[test]
fn a_server_without_standalone_activities_is_named_and_nothing_is_lost() {
    let server = TemporalServer::start(false, &["activity.enableStandalone=false"]);
    let scene = for_each_record(Scene::on(Kafka::shared(), server, 1), "record");
    scene.send(1, 2);
    let checked = scene.cli(&["check"]);
    assert_has(
        &(checked.stdout + &checked.stderr),
        &["has no standalone activities", "activity.enableStandalone"],
    );
    scene.run("bridge").wait_for_log("has no standalone activities");
    assert_eq!(scene.committed(), 0);
}

#[test]
fn a_file_that_cannot_start_an_activity_is_refused() {
    let refusal = |route| Scene::new(1).route(route).cli(&["run"]).fails(2);
    assert_has(&refusal(json!({"delivery": "activity"})), &["needs `accumulator.activity`"]);
    let typed = json!({"delivery": "activity", "workflow": {"type": "T"}, "accumulator": {"activity": {"name": "a"}}});
    assert_has(&refusal(typed), &["starts no workflow"]);
}
