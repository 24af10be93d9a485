//! Promise 8: with `clock: log`, a group's batches do not depend on how its records are read.

use std::collections::BTreeMap;
use std::time::Duration;

use rdkafka::producer::{FutureProducer, Producer};
use temporalio_common::protos::temporal::api::enums::v1::EventType;

use super::changes::{end_windows, on_log_clock, time_of};
use crate::accumulator::options::record;
use crate::support::checker::*;
use crate::support::*;

const SECOND: i64 = 1000;
const DAY: i64 = 86_400 * SECOND;

fn scene_with(accumulator: Value) -> Scene {
    Scene::new(1)
        .route(json!({"accumulator": {"clock": "log", "inactivity": "10s"}}))
        .route(json!({"accumulator": accumulator}))
}

/// Its windows close by the records' times alone, never by the wall clock.
pub fn with_activity() -> Scene {
    on_log_clock(Scene::new(1))
        .route(json!({"accumulator": {"activity": {"name": "record", "task_queue": "python"}}}))
}

fn yesterday() -> i64 {
    chrono::Utc::now().timestamp_millis() - DAY
}

fn at(timestamp: i64, events: impl IntoIterator<Item = Outgoing>) -> impl Iterator<Item = Outgoing> {
    events.into_iter().map(move |event| Outgoing { timestamp: Some(timestamp), ..event })
}

/// Produces the rounds one by one, as live orders come, a second of the log's time apart. Then ends their windows.
pub fn pace(scene: &Scene, rounds: Vec<Vec<Outgoing>>, mut after_round: impl FnMut(usize)) {
    // Longer than the linger and the rate's gap, so a bridge that held nothing back would send each round.
    const PAUSE: Duration = Duration::from_millis(300);
    for (index, round) in rounds.into_iter().enumerate() {
        scene.produce(at(time_of(0).unwrap() + index as i64 * SECOND, round));
        std::thread::sleep(PAUSE);
        after_round(index);
    }
    end_windows(scene, 0);
}

/// Each group's batches, as their reason and their items' IDs.
pub fn outline(batches: impl IntoIterator<Item = Value>) -> BTreeMap<String, Vec<String>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for batch in batches {
        let ids: Vec<_> =
            batch["items"].as_array().unwrap().iter().map(|item| item["value"]["id"].to_string()).collect();
        let text = format!("{} {}", batch["reason"].as_str().unwrap(), ids.join(","));
        groups.entry(batch["group"].as_str().unwrap().to_owned()).or_default().push(text);
    }
    groups
}

fn streamed(scene: &Scene, count: usize) -> BTreeMap<String, Vec<String>> {
    outline(scene.stream("batches", count).iter().map(Seen::json))
}

/// The sizes of the batches that the activity got, once all workflows have closed.
fn handed_on(scene: &Scene, worker: &Process) -> Vec<usize> {
    check_histories(scene);
    scene.temporal.wait_until_all_closed();
    let output = worker.stdout();
    check_batches(scene, output.lines());
    json_lines(&output).iter().map(|batch| batch["items"].as_array().unwrap().len()).collect()
}

#[test]
fn an_order_of_five_items_costs_two_actions_and_at_most_eight_calls() {
    const ORDERS: usize = 100;
    let scene = with_activity();
    let worker = scene.python_worker();
    let weir = scene.run("bridge,worker").ready();
    weir.wait_for_log("to_check");
    let before = scene.temporal.calls(None);
    pace(&scene, (0..5).map(|_| scene.events(ORDERS, ORDERS)).collect(), |_| {});
    wait_until("every order's last task is done", || {
        scene.temporal.calls(Some("RespondWorkflowTaskCompleted")) >= 2 * ORDERS as u64
    });
    let calls = scene.temporal.calls(None) - before;
    // A call that times out is made again, after two that look whether it landed.
    assert!(calls <= 8 * ORDERS as u64 + 3 * scene.temporal.timeouts(), "{calls} calls");
    assert_eq!(handed_on(&scene, &worker), [5; ORDERS]);
    scene.temporal.assert_actions(2 * ORDERS as u64);
    record("log-clock-order", &scene.temporal.runs()[0]);
}

#[test]
fn a_crash_splits_no_order_and_lets_no_resend_through() {
    const ORDERS: usize = 8;
    let scene = with_activity();
    let (worker, _accumulators) = (scene.python_worker(), scene.run("worker"));
    let mut bridge = Some(scene.run("bridge").ready());
    let mut rounds: Vec<_> = (0..10).map(|_| scene.events(ORDERS, ORDERS)).chain([vec![], vec![]]).collect();
    for index in (2..12).rev() {
        let resent = rounds[index - 2].clone();
        rounds[index].extend(resent);
    }
    pace(&scene, rounds, |index| {
        if index == 5 {
            bridge.as_ref().unwrap().wait_for_metric("open_windows", "", ORDERS as i64);
            bridge.take().unwrap().kill();
            bridge = Some(scene.run("bridge"));
        }
    });
    assert_eq!(handed_on(&scene, &worker), [10; ORDERS]);
    scene.temporal.assert_actions(2 * ORDERS as u64);
}

#[test]
fn yesterdays_bursts_a_minute_apart_are_two_batches_each() {
    const GROUPS: usize = 8;
    let scene = with_activity().route(json!({"accumulator": {"inactivity": "2s"}}));
    let began = yesterday();
    for second in [0, 1, 2, 62, 63] {
        scene.produce(at(began + second * SECOND, scene.events(GROUPS, GROUPS)));
    }
    let (worker, _weir) = (scene.python_worker(), scene.run("bridge,worker"));
    let mut sizes = handed_on(&scene, &worker);
    sizes.sort();
    assert_eq!(sizes, [[2; GROUPS], [3; GROUPS]].concat());
    scene.temporal.assert_actions(4 * GROUPS as u64);
}

#[test]
fn odd_timestamps_lose_nothing_and_close_no_other_groups_window() {
    let (scene, began) = (scene_with(json!({"inactivity": "2s"})), yesterday());
    scene.kafka.set_topic(&scene.name, "message.timestamp.after.max.ms", &i64::MAX.to_string());
    let odd = [began + 2 * DAY, began * 1000, began / 1000, began - DAY, -1, i64::MAX];
    for (second, timestamp) in (0..).zip(odd) {
        scene.produce(at(began + second * SECOND, scene.events(1, 1)));
        scene.produce(at(timestamp, scene.events_of(["odd".to_owned()])));
    }
    scene.produce(at(began + 60 * SECOND, scene.events(1, 1)));
    let _weir = scene.run_all();
    check(&scene);
    let batches = streamed(&scene, 3);
    assert_eq!(batches["g0"], ["inactivity 0,2,4,6,8,10", "inactivity 12"]);
    assert_eq!(batches["odd"], ["inactivity 1,3,5,7,9,11"]);
}

/// One item each second for 25 seconds of yesterday, with a resend across the first `max_wait`.
fn long_order(scene: &Scene) -> Vec<Outgoing> {
    let (began, events) = (yesterday(), scene.events(1, 25));
    let mut log: Vec<_> =
        (0..).zip(&events).flat_map(|(second, event)| at(began + second * SECOND, [event.clone()])).collect();
    log.insert(12, at(began + 11 * SECOND, [events[9].clone()]).next().unwrap());
    log
}

const LONG_ORDER_BATCHES: [&str; 3] =
    ["max_wait 0,1,2,3,4,5,6,7,8,9,10", "max_wait 11,12,13,14,15,16,17,18,19,20,21", "inactivity 22,23,24"];

#[test]
fn max_wait_counts_from_a_windows_first_item_whichever_bridge_sent_it() {
    let scene = scene_with(json!({"inactivity": "3s", "max_wait": "10s"}))
        .route(json!({"signal": {"max_bytes": 600, "rate": 1}}))
        .with(json!({"drain": "0s"}));
    scene.produce(long_order(&scene));
    let _others = scene.run("worker,mirror");
    for end in [Process::stop, Process::kill] {
        let bridge = scene.run("bridge");
        bridge.wait_for_metric("signals_total", "", 1);
        end(bridge);
    }
    let _bridge = scene.run("bridge");
    assert_eq!(streamed(&scene, 3)["g0"], LONG_ORDER_BATCHES);
    scene.temporal.wait_until_all_closed();
    record("log-clock-max-wait", &scene.temporal.runs()[0]);
}

#[test]
fn a_workflow_completes_where_max_wait_closed_its_last_window() {
    let scene = scene_with(json!({"inactivity": "4s", "max_wait": "1s"}));
    scene.produce(at(yesterday(), scene.events(1, 3)));
    let _weir = scene.run_all();
    assert_eq!(streamed(&scene, 1)["g0"], ["max_wait 0,1,2"]);
    scene.temporal.wait_until_all_closed();
    check(&scene);
}

#[test]
fn an_entity_keeps_the_last_value_and_sets_no_timer() {
    let (scene, began) = (
        scene_with(json!({"inactivity": "1s", "lifetime": "entity", "on_duplicate": "keep_last"})),
        yesterday(),
    );
    let priced =
        |id: u32, price: u32| Outgoing::of(json!({"group": "g0", "id": id, "price": price}).to_string());
    scene.produce(at(began, [priced(0, 1), priced(1, 1), priced(0, 2)]));
    scene.produce(at(began + 60 * SECOND, [priced(0, 2), priced(1, 3)]));
    let _weir = scene.run_all();
    assert_eq!(streamed(&scene, 2)["g0"], ["inactivity 1,0", "inactivity 1"]);
    let prices: Vec<_> = scene.items(3).iter().map(|(_, item)| item["value"]["price"].clone()).collect();
    assert_eq!(prices, [1, 2, 3]);
    let runs = scene.temporal.runs();
    assert!(runs.len() == 1 && runs[0].info.close_time.is_none());
    assert!(runs[0].events.iter().all(|event| event.event_type() != EventType::TimerStarted));
}

#[test]
fn shards_and_dates_each_have_their_own_window() {
    const MIDNIGHT: i64 = 1_766_016_000_000;
    let workflow = json!({"id": "{group}-{date}-{shard}", "shards": 2});
    let scene = scene_with(json!({"inactivity": "3s"})).route(json!({"workflow": workflow}));
    scene.kafka.set_topic(&scene.name, "retention.ms", "-1");
    scene.produce(at(MIDNIGHT - SECOND, scene.events(1, 10)));
    scene.produce(at(MIDNIGHT + SECOND, scene.events(1, 10)));
    let _weir = scene.run_all();
    assert_eq!(scene.items(20).len(), 20);
    scene.temporal.wait_until_all_closed();
    let mut runs: Vec<_> =
        check_histories(&scene).iter().map(|run| (run.workflow_id.clone(), run.signals().count())).collect();
    runs.sort();
    let ids = ["g0-2025-12-17-0", "g0-2025-12-17-1", "g0-2025-12-18-0", "g0-2025-12-18-1"];
    assert_eq!(runs, ids.map(|id| (id.to_owned(), 1)));
}

#[test]
fn held_items_are_no_stall_and_only_a_tombstone_flushes_them() {
    let scene = scene_with(json!({"inactivity": "1h", "max_wait": "2h"}))
        .route(json!({"group_key": "key", "tombstones": "flush"}));
    scene.produce(at(yesterday(), scene.events(1, 3)));
    let weir = scene.run_all();
    weir.wait_for_metric("open_windows", "", 1);
    weir.wait_for_metric("lag_records", "", 3);
    assert_eq!(["oldest_undelivered_seconds", "main_lag_records"].map(|name| weir.metric(name, "")), [0, 0]);
    for command in ["status", "flush"] {
        assert_has(&scene.cli(&[command, "g0"]).fails(1), &["no workflow", "the bridge may hold its items"]);
    }
    scene.produce(at(yesterday(), [Outgoing::default().keyed("g0")]));
    assert_eq!(streamed(&scene, 1)["g0"], ["flush 0,1,2"]);
    scene.temporal.wait_until_all_closed();
    assert_eq!(scene.temporal.runs()[0].signals().count(), 1);
}

#[test]
fn a_long_window_is_not_shown_as_set_aside() {
    let scene = scene_with(json!({"inactivity": "1h", "max_wait": "2h"}));
    scene.send(1, 2);
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("open_windows", "", 1);
    bridge.stop();
    assert!(scene.kafka.commit_note(&scene.group(), &scene.name)["ahead"]["behind"].is_array());
    assert!(!scene.cli(&["status", "g0"]).fails(1).contains("set aside"));
}

#[test]
fn a_window_waits_for_an_open_transaction_that_may_hold_its_records() {
    let (scene, began) = (scene_with(json!({"inactivity": "1s"})), yesterday());
    let timeout = Duration::from_secs(60);
    scene.produce(at(began, scene.events(1, 1)));
    let properties = [("transactional.id", &*scene.name), ("transaction.timeout.ms", "600000")];
    let producer: FutureProducer = scene.kafka.client(&properties).create().unwrap();
    producer.init_transactions(timeout).unwrap();
    producer.begin_transaction().unwrap();
    Kafka::produce_with(&producer, &scene.name, at(began + 500, scene.events(1, 1)));
    // Another route's longer window, begun later, shows that this one's time has passed.
    let control = scene_with(json!({"inactivity": "2s"}));
    let weir = scene.run_all();
    weir.wait_for_metric("open_windows", "", 1);
    control.send(1, 1);
    let _control = control.run("bridge");
    control.wait_for_commit();
    producer.commit_transaction(timeout).unwrap();
    assert_eq!(streamed(&scene, 1)["g0"], ["inactivity 0,1"]);
}

#[test]
fn an_open_window_closes_after_the_route_goes_back_to_arrival_and_the_released_bridge() {
    let mut scene =
        scene_with(json!({"inactivity": "1s"})).route(json!({"signal": {"max_bytes": 1, "rate": 0.2}}));
    scene.produce(at(yesterday(), scene.events(1, 3)));
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("signals_total", "", 1);
    bridge.kill();
    scene.config["routes"][&scene.name]["accumulator"].as_object_mut().unwrap().remove("clock");
    let scene = scene.route(json!({"signal": {"rate": 4}}));
    let released =
        Process::start(&mut scene.command_of(released_weir(), &["run", "--role", "bridge,worker"]));
    scene.wait_for_commit();
    wait_until("the released worker says that it is too old", || {
        scene.temporal.runs().iter().any(|run| format!("{:?}", run.events).contains("upgrade this worker"))
    });
    released.stop();
    let _weir = scene.run("worker,mirror");
    check(&scene);
    scene.temporal.wait_until_all_closed();
}

#[test]
fn check_says_when_a_restart_would_split_windows() {
    let findings = |accumulator| {
        Scene::new(1).route(json!({"accumulator": accumulator})).cli(&["check", "--offline"]).ok()
    };
    assert_has(&findings(json!({"inactivity": "10s"})), &["a restart would split windows", "clock: log"]);
    assert!(!findings(json!({"inactivity": "1m"})).contains("warning"));
    assert!(!findings(json!({"clock": "log"})).contains("warning"));
}
