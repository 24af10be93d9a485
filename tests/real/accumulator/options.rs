//! The accumulator's options and handlers. With `RECORD_HISTORIES=1` some of these tests save their histories.

use prost::Message;
use temporalio_common::protos::temporal::api::enums::v1::EventType;
use temporalio_common::protos::temporal::api::enums::v1::WorkflowExecutionStatus::*;
use temporalio_common::protos::temporal::api::history::v1::History;
use temporalio_common::protos::temporal::api::history::v1::history_event::Attributes;

use crate::support::checker::*;
use crate::support::*;

const ID: &str = "accumulator-g0";

/// Saves a run for the replay test, unless one of that name is there: a recorded history never changes.
pub fn record(name: &str, run: &Run) {
    let path = repository(&format!("tests/histories/{name}.binpb"));
    if std::env::var_os("RECORD_HISTORIES").is_none() || path.exists() {
        return;
    }
    let mut events = run.events.clone();
    for event in &mut events {
        if let Some(Attributes::ActivityTaskFailedEventAttributes(failed)) = &mut event.attributes {
            failed.failure.iter_mut().for_each(|failure| failure.stack_trace.clear());
        }
        if let Some(Attributes::ActivityTaskStartedEventAttributes(started)) = &mut event.attributes {
            started.last_failure = None;
        }
    }
    std::fs::write(path, History { events }.encode_to_vec()).unwrap();
}

fn record_when_closed(name: &str, scene: &Scene) {
    scene.temporal.wait_until_all_closed();
    record(name, &scene.temporal.runs()[0]);
}

fn batches(scene: &Scene, count: usize) -> Vec<(String, usize)> {
    let outline = |event: &Seen| {
        (event.json()["reason"].as_str().unwrap().to_owned(), event.json()["items"].as_array().unwrap().len())
    };
    scene.stream("batches", count).iter().map(outline).collect()
}

#[test]
fn batches_close_at_max_items_and_on_flush_and_duplicates_are_dropped_across_them() {
    let scene = Scene::new(1).route(json!({"accumulator": {"inactivity": "1h", "max_items": 4}}));
    let _weir = scene.run_all();
    let events = scene.events(1, 10);
    scene.produce(events.iter().chain(&events[..3]).cloned());
    scene.wait_for_commit();
    let status = scene.temporal.query(ID, "status", &[]);
    assert_eq!(
        [&status["pending"], &status["duplicates"], &status["last_batch"]["reason"]],
        [&json!(2), &json!(3), &json!("max_items")]
    );
    assert!(status["next_deadline"].is_u64());
    scene.temporal.signal(ID, "flush", &[]);
    assert_eq!(batches(&scene, 3), [("max_items".into(), 4), ("max_items".into(), 4), ("flush".into(), 2)]);
    record_when_closed("max-items-and-flush", &scene);
}

#[test]
fn a_group_that_never_goes_quiet_gets_batches_at_max_wait() {
    let scene = Scene::new(1).route(json!({"accumulator": {"inactivity": "1h", "max_wait": "1s"}}));
    let _weir = scene.run_all();
    assert!(scene.under_load(1, 10, || batches(&scene, 2)).iter().all(|(reason, _)| reason == "max_wait"));
    check(&scene);
    scene.temporal.signal(ID, "close", &[]);
    record_when_closed("max-wait-and-close", &scene);
}

#[test]
fn no_batch_is_over_max_bytes() {
    let scene = Scene::new(1).padded(300).route(json!({"accumulator": {"max_bytes": "2KiB"}}));
    scene.send(1, 10);
    let _weir = scene.run_all();
    check(&scene);
    assert_eq!(
        batches(&scene, 3),
        [("max_bytes".into(), 4), ("max_bytes".into(), 4), ("inactivity".into(), 2)]
    );
    assert!(scene.stream("batches", 3).iter().all(|batch| batch.text().len() <= 2048));
    record_when_closed("max-bytes-and-inactivity", &scene);
}

#[test]
fn keep_last_hands_on_the_latest_value_of_a_key() {
    let scene =
        Scene::new(1).route(json!({"accumulator": {"on_duplicate": "keep_last", "inactivity": "1h"}}));
    scene.produce(
        [(1, "old"), (2, "only"), (1, "new")]
            .map(|(id, state)| Outgoing::of(json!({"group": "g0", "id": id, "state": state}).to_string())),
    );
    let _weir = scene.run_all();
    scene.wait_for_commit();
    scene.temporal.signal(ID, "flush", &[]);
    assert_eq!(
        scene.items(2).iter().map(|(_, item)| &item["value"]["state"]).collect::<Vec<_>>(),
        ["only", "new"]
    );
    record_when_closed("keep-last", &scene);
}

#[test]
fn ids_are_bucketed_by_the_records_time_and_sharded_by_item_key() {
    let scene =
        Scene::new(1).route(json!({"workflow": {"id": "{group}/{date}/{hour}/{shard}", "shards": 3}}));
    let hours = [1_766_088_000_000, 1_766_091_600_000];
    scene.kafka.set_topic(&scene.name, "retention.ms", "-1");
    scene.produce(
        scene
            .events(1, 60)
            .into_iter()
            .zip(hours.into_iter().cycle())
            .map(|(event, time)| Outgoing { timestamp: Some(time), ..event }),
    );
    let _weir = scene.run_all();
    let ids: std::collections::BTreeSet<String> =
        check_histories(&scene).into_iter().map(|run| run.workflow_id).collect();
    let expected = [20, 21]
        .into_iter()
        .flat_map(|hour| (0..3).map(move |shard| format!("g0/2025-12-18/2025-12-18T{hour}/{shard}")));
    assert_eq!(ids, expected.collect());
    assert!(scene.items(60).iter().all(|(group, _)| group == "g0"));
}

#[test]
fn a_cancelled_workflow_hands_on_what_it_holds() {
    let activity = json!({"name": "record", "task_queue": "python"});
    let scene = Scene::new(1)
        .route(json!({"accumulator": {"inactivity": "1h", "lifetime": "entity", "activity": activity}}));
    let (_weir, worker) = (scene.run_all(), scene.python_worker());
    scene.send(1, 7);
    scene.wait_for_commit();
    scene.temporal.cli(&format!("workflow cancel -w {ID}"));
    scene.temporal.wait_for_status(ID, Canceled);
    check_batches(&scene, worker.stdout().lines());
    record_when_closed("cancel-with-activity", &scene);
}

#[test]
fn a_batch_that_fails_for_good_goes_to_the_failed_topic_and_the_workflow_goes_on() {
    let activity = json!({"name": "refuse_first_item", "task_queue": "python", "retry": {"max_attempts": 3, "initial_interval": "10ms"}});
    let scene = Scene::new(1).route(json!({"accumulator": {"max_items": 2, "activity": activity}}));
    scene.send(1, 4);
    let (_weir, worker) = (scene.run_all(), scene.python_worker());
    let failed = scene.stream("failed", 1)[0].json();
    assert_eq!((&failed["error"], failed["items"].as_array().unwrap().len()), (&json!("card declined"), 2));
    let batch_id = failed["batch_id"].as_str().unwrap();
    assert_eq!(worker.stdout(), format!("{batch_id} 1\n{batch_id} 2\n{batch_id} 3\n"));
    scene.output().until("the next batch is processed", |records| {
        records.iter().any(|record| record.json()["result"] == "billed")
    });
    record_when_closed("failed-activity", &scene);
}

#[test]
fn an_update_flushes_and_returns_the_activitys_result() {
    let activity = json!({"name": "record", "task_queue": "python"});
    let workflow = json!({"memo": {"source": "{topic}"}, "search_attributes": {"Tenant": "{group}"}});
    let scene = Scene::new(1)
        .route(json!({"workflow": workflow, "accumulator": {"inactivity": "1h", "activity": activity}}));
    scene.temporal.cli("operator search-attribute create --name Tenant --type Keyword");
    let (_weir, worker) = (scene.run_all(), scene.python_worker());
    scene.send(1, 3);
    scene.wait_for_commit();
    assert_has(&scene.temporal.cli(&format!("workflow metadata -w {ID}")), &["**3** items waiting"]);
    let answer: Value = serde_json::from_str(
        &scene.temporal.cli(&format!("workflow update execute -w {ID} --name flush-and-wait -o json")),
    )
    .unwrap();
    assert_eq!(
        (&answer["result"]["items"], &answer["result"]["result"]["bytes"]),
        (&json!(3), &json!(worker.stdout().trim().len()))
    );
    let info = scene.temporal.describe(ID).unwrap();
    assert_eq!(info.memo.unwrap().fields["source"].data, json!(scene.name).to_string().as_bytes());
    assert_eq!(info.search_attributes.unwrap().indexed_fields["Tenant"].data, b"\"g0\"");
    record_when_closed("flush-update", &scene);
}

#[test]
fn close_grace_keeps_a_workflow_open_until_it_is_acknowledged() {
    let scene = Scene::new(1).route(json!({"accumulator": {"close_grace": "1h"}}));
    scene.send(1, 3);
    let _weir = scene.run_all();
    assert_eq!(scene.stream("status", 3)[2].json()["event"], "completed");
    assert_eq!(scene.temporal.describe(ID).unwrap().status(), Running);
    scene.temporal.signal(ID, "ack", &[]);
    scene.temporal.wait_for_status(ID, Completed);
    record_when_closed("grace-and-ack", &scene);
}

#[test]
fn dedup_state_and_the_open_window_cross_a_suggested_rollover() {
    let temporal = TemporalServer::start(false, &["limit.historyCount.suggestContinueAsNew=15"]);
    let scene = Scene::on(Kafka::shared(), temporal, 1)
        .route(json!({"accumulator": {"inactivity": "1h", "max_items": 3, "dedup_keys": 6}}));
    let _weir = scene.run_all();
    let events = scene.events(1, 10);
    for (index, event) in events.iter().enumerate() {
        scene.produce([event.clone(), events[index.saturating_sub(4)].clone()]);
        scene.wait_for_commit();
    }
    scene.temporal.signal(ID, "flush", &[]);
    scene.temporal.wait_for_status(ID, Completed);
    scene.items(10);
    check_batches(&scene, scene.stream("batches", 4).iter().map(Seen::text));
    let status = scene.temporal.query(ID, "status", &[]);
    assert_eq!([&status["duplicates"], &status["dedup_keys"], &status["dedup_evictions"]], [10, 6, 4]);
    assert!(status["rollovers"].as_u64() >= Some(2), "{status}");
    scene.temporal.wait_until_all_closed();
    scene
        .temporal
        .runs()
        .iter()
        .take(2)
        .zip(["rollover", "carried-state"])
        .for_each(|(run, name)| record(name, run));
}

#[test]
fn an_entity_takes_50_000_items_over_5_runs_in_bounded_state() {
    // Each 10,000 items are past this server's suggestion.
    let temporal = TemporalServer::start(false, &["limit.historySize.suggestContinueAsNew=1000000"]);
    let scene = Scene::on(Kafka::shared(), temporal, 1)
        .route(json!({"signal": {"max_bytes": "1MiB"}, "accumulator": {"lifetime": "entity"}}));
    let _weir = scene.run_all();
    for rollovers in 1..=5 {
        scene.send(1, 10_000);
        scene.wait_for_commit();
        wait_until("the run has rolled over", || scene.temporal.list().len() > rollovers);
    }
    let runs = check(&scene);
    assert!(runs.len() >= 5, "{} runs", runs.len());
    assert!(runs.iter().all(|run| run.input()[0].data.len() < 1500 << 10 && run.info.status() != Completed));
    let status = scene.temporal.query(ID, "status", &[]);
    assert_eq!([&status["dedup_keys"], &status["dedup_evictions"]], [20_000, 30_000]);
    scene.temporal.signal(ID, "close", &[]);
    scene.temporal.wait_for_status(ID, Completed);
}

#[test]
fn a_query_that_overtakes_a_workflow_task_leaves_a_history_that_replays() {
    let_queries_overtake_tasks(Scene::new(1));
}

#[test]
fn a_query_that_overtakes_a_workflow_task_leaves_a_paged_history_that_replays() {
    let limits = ["frontend.historyMaxPageSize=2", "matching.historyMaxPageSize=2"];
    let_queries_overtake_tasks(Scene::on(Kafka::shared(), TemporalServer::start(false, &limits), 1));
}

#[test]
fn queries_and_tasks_that_both_miss_the_cache_leave_histories_that_replay() {
    let scene = Scene::new(1)
        .with(json!({"worker": {"cached_workflows": 2}}))
        .route(json!({"accumulator": {"inactivity": "400ms", "max_items": 3}}))
        .mirror(json!({"poll_interval": "20ms"}));
    let weir = scene.run_all();
    scene.send(6, 6);
    scene.wait_for_commit();
    scene.under_load(6, 20, || {
        std::thread::scope(|scope| {
            for id in (0..6).map(|group| format!("accumulator-g{group}")) {
                let (scene, weir) = (&scene, &weir);
                scope.spawn(move || {
                    wait_until("many events are copied", || {
                        scene.temporal.query(&id, "status", &[]);
                        weir.metric("mirror_events_total", "") >= 150
                    })
                });
            }
        })
    });
    for run in check(&scene) {
        let failed = run.events.iter().filter_map(|event| match &event.attributes {
            Some(Attributes::WorkflowTaskFailedEventAttributes(failed)) => failed.failure.as_ref(),
            _ => None,
        });
        let messages: Vec<_> = failed.map(|failure| &failure.message).collect();
        assert!(messages.iter().all(|message| *message == "UnhandledCommand"), "{messages:?}");
    }
}

fn let_queries_overtake_tasks(scene: Scene) {
    const GROUPS: usize = 10;
    let scene = scene.route(json!({"accumulator": {"inactivity": "8s"}}));
    let ids: Vec<String> = (0..GROUPS).map(|group| format!("accumulator-g{group}")).collect();
    let wait_for_events = |count| {
        wait_until(&format!("each history has {count} events"), || {
            ids.iter().all(|id| scene.temporal.describe(id).is_some_and(|run| run.history_length >= count))
        })
    };
    let (_bridge, worker) = (scene.run("bridge").ready(), scene.run("worker").ready());
    scene.send(GROUPS, GROUPS);
    let (timer_started, timer_fired) = (6, 7);
    wait_for_events(timer_started);
    worker.stop();
    // The queries wait for a worker while the timers fire, and Temporal then hands them out first.
    let _worker = std::thread::scope(|scope| {
        for id in &ids {
            scope.spawn(|| scene.temporal.query(id, "status", &[]));
        }
        wait_for_events(timer_fired);
        scene.run("worker")
    });
    scene.temporal.wait_until_all_closed();
    for run in scene.temporal.runs() {
        let timers = run.events.iter().filter(|event| event.event_type() == EventType::TimerStarted);
        assert_eq!(timers.count(), 1, "{} took its timer for an early one", run.workflow_id);
    }
    let _mirror = scene.run("mirror");
    check(&scene);
}

#[test]
fn a_close_or_a_cancellation_ends_a_run_that_keeps_getting_signals() {
    let activity = json!({"name": "record_slowly", "task_queue": "python"});
    let accumulator = json!({"lifetime": "entity", "max_wait": "1s", "activity": activity});
    let scene = Scene::new(1).route(json!({"accumulator": accumulator, "signal": {"linger": "0s"}}));
    let (_weir, worker) = (scene.run("bridge,worker"), scene.python_worker());
    scene.under_load(2, 40, || {
        let [closed, cancelled] = [ID, "accumulator-g1"]
            .map(|id| (id, wait_for("the run has begun", || scene.temporal.describe(id)?.execution).run_id));
        scene.temporal.signal(closed.0, "close", &[]);
        scene.temporal.cli(&format!("workflow cancel -w {}", cancelled.0));
        for ((id, run_id), status) in [(closed, Completed), (cancelled, Canceled)] {
            wait_until("the run has ended", || {
                scene.temporal.describe_run(id, &run_id).unwrap().status() == status
            });
        }
    });
    let runs = check_histories(&scene);
    let items =
        || json_lines(&worker.stdout()).iter().map(|it| it["items"].as_array().unwrap().len()).sum::<usize>();
    wait_until("all is handed on", || items() >= scene.sent_count());
    check_batches(&scene, worker.stdout().lines());
    record("close-under-load", runs.iter().find(|run| run.workflow_id == ID).unwrap());
}
