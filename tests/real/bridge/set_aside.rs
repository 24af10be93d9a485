//! Promise 7: a held or hot group's backlog stays in Kafka, and its neighbours go on.

use std::iter::repeat_n;
use std::time::Duration;

use base64::prelude::*;
use rdkafka::Offset;
use rdkafka::admin::AdminOptions;
use rdkafka::producer::{FutureProducer, Producer};

use crate::support::checker::*;
use crate::support::*;

const SIGNAL_CALLS: &str = "SignalWithStartWorkflowExecution";
const TIMEOUT: Duration = Duration::from_secs(60);

fn large(scene: &Scene, group: &str, count: usize, bytes: usize) -> Vec<Outgoing> {
    scene.padded_events_of(repeat_n(group.to_owned(), count), bytes)
}

/// A workflow type that nobody runs, so the guard holds a group after a few signals.
fn with_no_worker(scene: Scene) -> Scene {
    let workflow = json!({"type": "Taker", "task_queue": "python", "args": ["{group}", 5]});
    let route = json!({"workflow": workflow, "guard": {"max_events": 40}, "signal": {"max_bytes": "32KiB", "rate": 4}});
    scene.route(route).with(json!({"buffer": "512KiB"}))
}

/// The stuck group has 2 MB, and ten neighbours have a record each behind it.
fn stuck_with_neighbours(scene: &Scene) -> Process {
    scene.produce(large(scene, "stuck", 200, 10_000));
    scene.send(10, 10);
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("held_lanes", "history", 1);
    wait_until_ahead(scene, 210);
    bridge
}

#[track_caller]
fn wait_until_ahead(scene: &Scene, offset: i64) {
    wait_until(&format!("the note has all below {offset} settled, but for a few groups"), || {
        scene.kafka.commit_note(&scene.group(), &scene.name)["ahead"]["offset"].as_i64() >= Some(offset)
    });
}

#[test]
fn the_neighbours_of_a_group_stuck_with_200_mb_all_come_and_a_restart_leaves_them_alone() {
    let scene = Scene::new(1);
    for round in 0..100 {
        scene.produce(large(&scene, "stuck", 20, 100_000));
        scene.produce(scene.events_of((0..10).map(|index| format!("g{}", (round * 10 + index) % 200))));
    }
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("held_lanes", "history", 1);
    wait_until_ahead(&scene, 3000);
    let items_of = |run: &Run| -> usize {
        let signals = run.arguments("add-items").into_iter();
        signals
            .map(|json| serde_json::from_slice::<Value>(json).unwrap()["items"].as_array().unwrap().len())
            .sum()
    };
    let runs =
        wait_for("all runs are listed", || Some(scene.temporal.runs()).filter(|runs| runs.len() == 201));
    assert!(runs.iter().all(|run| run.workflow_id == "accumulator-stuck" || items_of(run) == 5));
    let signals = runs.iter().map(|run| run.signals().count() as u64).sum::<u64>();
    // A call that timed out may have landed and not been counted.
    wait_until("the server has counted one action for each signal", || {
        scene.temporal.actions().abs_diff(signals) <= bridge.metric("call_errors_total", "") as u64
    });

    wait_until("the lag is the stuck group's alone", || bridge.metric("main_lag_records", "") == 0);
    assert!(bridge.metric("lag_records", "") > 2500 && bridge.metric("buffer_bytes", "") < 64 << 20);
    let status: Value = serde_json::from_str(&bridge.get("/status.json").1).unwrap();
    let row = &status["routes"][&scene.name]["set_aside"][0];
    assert_eq!([&row["group"], &row["reason"]], ["stuck", "history"]);
    assert!(row["offsets_behind"].as_i64() > Some(2000));
    assert_has(&scene.cli(&["status", "stuck"]).ok(), &["set aside", "offsets behind the end"]);
    assert!(!scene.cli(&["status", "g1"]).ok().contains("set aside"));

    bridge.kill();
    let history_reads = || scene.temporal.calls(Some("GetWorkflowExecutionHistoryReverse"));
    let (reads, signals) = (history_reads(), scene.temporal.calls(Some(SIGNAL_CALLS)));
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("held_lanes", "history", 1);
    wait_until("the stuck group is looked up", || history_reads() > reads);
    assert_eq!(bridge.metric("records_total", ""), 0, "neighbours were read again");
    assert!(history_reads() - reads < 5 && scene.temporal.calls(Some(SIGNAL_CALLS)) - signals < 3);
}

#[test]
fn a_record_behind_a_burst_of_150_mb_does_not_wait_for_it() {
    let scene = Scene::new(1);
    scene.produce(large(&scene, "hot", 1500, 100_000));
    scene.produce(scene.events_of(["neighbour".to_owned()]));
    let weir = scene.run("bridge,worker");
    wait_for("the neighbour's workflow starts", || scene.temporal.describe("accumulator-neighbour"));
    // The burst is 750 signals, and over 400 of them would have to go before the buffer had room.
    let signals = scene.temporal.calls(Some(SIGNAL_CALLS));
    assert!(signals < 200, "the neighbour came after {signals} signals");
    weir.wait_for_metric("set_aside_groups", "", 1);
    weir.wait_for_metric("records_refetched_total", "", 1);
}

#[test]
fn hot_groups_on_a_transactional_topic_lose_nothing_through_a_crash_and_a_rebalance() {
    let scene = Scene::new(2)
        .spread()
        .with(json!({"buffer": "1MiB"}))
        .route(json!({"signal": {"max_bytes": "64KiB"}}));
    let producer: FutureProducer = scene.kafka.client(&[("transactional.id", &scene.name)]).create().unwrap();
    producer.init_transactions(TIMEOUT).unwrap();
    for round in 0..20 {
        producer.begin_transaction().unwrap();
        if round % 4 == 3 {
            Kafka::produce_with(&producer, &scene.name, (0..20).map(|_| scene.event("hot0", 1_000_000)));
            producer.abort_transaction(TIMEOUT).unwrap();
            continue;
        }
        let hot = (0..3).flat_map(|index| large(&scene, &format!("hot{index}"), 20, 10_000));
        Kafka::produce_with(&producer, &scene.name, hot.chain(scene.events(5, 5)).collect::<Vec<_>>());
        producer.commit_transaction(TIMEOUT).unwrap();
    }
    let _others = scene.run("worker,mirror");
    let first = scene.run("bridge");
    first.wait_for_metric("records_refetched_total", "", 100);
    first.kill();
    let second = scene.run("bridge");
    second.wait_for_metric("records_refetched_total", "", 100);
    let third = scene.run("bridge");
    third.wait_for_metric("partitions", "", 1);
    check(&scene);
    wait_until("no group is aside", || {
        [&second, &third].iter().all(|it| it.metric("set_aside_groups", "") == 0)
    });
}

#[test]
fn a_group_gets_what_compaction_has_left_of_its_set_aside_records() {
    let scene = with_no_worker(Scene::new(1));
    // Each record has a key of its own, but for every other one of the stuck group's later ones.
    let mut keys = (0..).map(|number: usize| number.to_string());
    let mut keyed = |events: Vec<Outgoing>| -> Vec<Outgoing> {
        events.into_iter().zip(&mut keys).map(|(event, key)| event.keyed(key)).collect()
    };
    scene.produce(keyed(large(&scene, "stuck", 200, 10_000)));
    for _ in 0..20 {
        scene.produce([scene.event("stuck", 1_000_000).keyed("outdated")]);
        scene.produce(keyed(scene.events_of(["stuck".to_owned()])));
    }
    scene.produce([scene.event("stuck", 1_000_000).keyed("outdated")]);
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("held_lanes", "history", 1);
    wait_until_ahead(&scene, 241);
    // Its second reader may have prefetched the outdated ones.
    bridge.kill();
    scene.produce(scene.events(1, 1).into_iter().map(|event| event.keyed("outdated")));
    for (key, value) in
        [("segment.ms", "100"), ("min.cleanable.dirty.ratio", "0.001"), ("cleanup.policy", "compact")]
    {
        scene.kafka.set_topic(&scene.name, key, value);
    }
    wait_until("the log is compacted", || {
        scene.produce(keyed(scene.events(5, 1)));
        scene.kafka.tap(&scene.name).until_end().len() == scene.sent_count()
    });
    let (bridge, _worker) = (scene.run("bridge"), scene.python_worker());
    check_histories(&scene);
    assert_eq!(bridge.metric("records_lost_total", ""), 0);
}

/// `values` finds the records' values in a signal's argument.
fn sets_aside_in_format(format: &str, values: fn(Value) -> Vec<Value>) {
    let signal = json!({"format": format, "rate": 50, "max_bytes": "8KiB"});
    let scene = Scene::new(1)
        .with(json!({"buffer": "128KiB"}))
        .route(json!({"workflow": {"type": "NobodyRunsThis"}, "signal": signal}));
    scene.produce(large(&scene, "hot", 300, 3000));
    scene.send(1, 1);
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("records_refetched_total", "", 1);
    bridge.kill();
    let _bridge = scene.run("bridge");
    scene.wait_for_commit();
    let runs =
        wait_for("both runs are listed", || Some(scene.temporal.runs()).filter(|runs| runs.len() == 2));
    let [hot, neighbour] = ["accumulator-hot", "accumulator-g0"]
        .map(|id| runs.iter().find(|run| run.workflow_id == id).unwrap());
    let arguments = hot.signals().map(|(_, signal)| &signal.input.as_ref().unwrap().payloads[0].data);
    let received = arguments.flat_map(|json| values(serde_json::from_slice(json).unwrap()));
    assert_eq!(
        received.map(|value| value["id"].as_u64().unwrap()).collect::<Vec<_>>(),
        (0..300).collect::<Vec<_>>()
    );
    let neighbour_at = neighbour.signals().next().unwrap().0;
    let earlier = hot.signals().filter(|(time, _)| *time < neighbour_at).count();
    assert!(earlier < hot.signals().count() * 3 / 4, "the neighbour came after {earlier} signals");
}

#[test]
fn a_group_with_a_signal_for_each_record_is_set_aside() {
    sets_aside_in_format("item", |value| vec![value]);
}

#[test]
fn a_group_that_publishes_into_a_stream_is_set_aside() {
    use prost::Message;
    use temporalio_common::protos::temporal::api::common::v1::Payload;
    sets_aside_in_format("stream", |publish| {
        let value = |item: &Value| {
            let payload = Payload::decode(&*BASE64_STANDARD.decode(item["data"].as_str().unwrap()).unwrap());
            serde_json::from_slice(&payload.unwrap().data).unwrap()
        };
        publish["items"].as_array().unwrap().iter().map(value).collect()
    });
}

#[test]
fn more_stuck_groups_than_a_note_can_name_hold_no_neighbour_up() {
    let kafka = Kafka::cluster(1, &["offset.metadata.max.bytes=512"]);
    let scene = with_no_worker(Scene::on(kafka, TemporalServer::own(), 1))
        .route(json!({"guard": {"max_bytes": "1KiB"}, "signal": {"max_bytes": "4KiB"}}));
    let groups = (0..30).flat_map(|_| (0..20).map(|index| format!("stuck{index}")));
    scene.produce(scene.padded_events_of(groups, 1500));
    scene.send(1, 1);
    let bridge = scene.run("bridge");
    wait_for("the neighbour's workflow starts", || scene.temporal.describe("accumulator-g0"));
    bridge.wait_for_metric("held_lanes", "history", 20);
    let named = wait_for("a note names some", || {
        scene.kafka.commit_note(&scene.group(), &scene.name)["ahead"]["behind"].as_array().map(Vec::len)
    });
    assert!(named < 20 && bridge.metric("set_aside_groups", "") > named as i64);
    bridge.kill();
    let scene = scene.route(json!({"guard": {"max_bytes": "8MiB"}}));
    let _bridge = scene.run("bridge");
    check_histories(&scene);
}

#[test]
fn retention_that_nears_set_aside_records_is_a_problem_before_they_are_lost() {
    const HOUR: i64 = 3_600_000;
    let scene = with_no_worker(Scene::new(1));
    let timestamp = Some(chrono::Utc::now().timestamp_millis() - 10 * HOUR);
    scene.produce(
        large(&scene, "stuck", 200, 10_000).into_iter().map(|event| Outgoing { timestamp, ..event }),
    );
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("held_lanes", "history", 1);
    let is_problem = || bridge.metric("problem", "\"retention\"") == 1;
    let percent = || bridge.metric("set_aside_retention_percent", "");
    wait_until("ten hours of a week are used", || percent() == 5);
    assert!(!is_problem());
    scene.kafka.set_topic(&scene.name, "retention.ms", &(12 * HOUR).to_string());
    wait_until("its age is a problem", || is_problem() && percent() == 83);
    scene.kafka.set_topic(&scene.name, "retention.ms", "-1");
    wait_until("the problem is over", || !is_problem());
    scene.kafka.set_topic(&scene.name, "retention.bytes", "1000000");
    wait_until("the log's size is a problem", is_problem);
    assert_has(&bridge.log(), &["accumulator-stuck has records set aside"]);
    assert_eq!(bridge.metric("records_lost_total", ""), 0);

    let below = scene.kafka.all(&scene.name, Offset::Offset(190));
    block_on(scene.kafka.admin.delete_records(&below, &AdminOptions::new())).unwrap();
    bridge.wait_for_log("RECORDS LOST");
    let _worker = scene.python_worker();
    scene.wait_for_commit();
    wait_until("all is delivered or counted as lost", || {
        bridge.delivered() + bridge.metric("records_lost_total", "") == 200
    });
}

#[test]
fn the_released_bridge_takes_over_behind_a_group_that_is_set_aside() {
    let scene = with_no_worker(Scene::new(1));
    stuck_with_neighbours(&scene).kill();
    let _released = Process::start(&mut scene.command_of(released_weir(), &["run", "--role", "bridge"]));
    let _worker = scene.python_worker();
    check_histories(&scene);
}

#[test]
fn set_aside_records_keep_their_workflow_where_its_id_has_changed_meanwhile() {
    let scene = with_no_worker(Scene::new(1));
    stuck_with_neighbours(&scene).stop();
    let scene = scene.route(json!({"workflow": {"id": "renamed-{group}"}, "guard": {"max_events": 9000}}));
    let _bridge = scene.run("bridge");
    let runs = check_histories(&scene);
    assert!(runs.iter().all(|run| run.workflow_id.starts_with("accumulator-")), "a record took the new ID");
}

#[test]
fn a_bad_record_among_set_aside_ones_is_one_dead_letter_also_after_a_restart() {
    let scene = with_no_worker(Scene::new(1));
    for _ in 0..10 {
        scene.produce(large(&scene, "stuck", 20, 10_000).into_iter().chain([Outgoing::of("not JSON")]));
    }
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("held_lanes", "history", 1);
    wait_until_ahead(&scene, 210);
    bridge.stop();
    let (_bridge, _worker) = (scene.run("bridge"), scene.python_worker());
    check_histories(&scene);
    assert_eq!(scene.dead_letters().until_end().len(), 10);
}

#[test]
fn groups_catch_up_past_records_whose_schemas_the_registry_denies() {
    let registry = services(&[]);
    let schema = json!({"type": "record", "name": "R", "fields": [{"name": "pad", "type": "string"}]});
    let url = format!("{}/subjects/r/versions", registry.url());
    HTTP.post(url).json(&json!({"schema": schema.to_string()})).send().unwrap().error_for_status().unwrap();
    let route =
        json!({"format": "avro", "group_key": "key", "item_key": null, "signal": {"max_bytes": "32KiB"}});
    let scene = Scene::new(1)
        .with(json!({"buffer": "512KiB", "schema_registry": {"url": registry.url()}}))
        .route(route);
    // The registry's framing, then the length 8,192 as Avro writes it.
    let framed = |id: u8, group: &str| {
        Outgoing::of([&[0, 0, 0, 0, id, 0x80, 0x80, 1][..], &[b'x'; 8192]].concat()).keyed(group)
    };
    for (group, unknown_id) in [("a", 77), ("b", 78)] {
        for _ in 0..5 {
            scene.produce(repeat_n(framed(1, group), 20).chain([framed(unknown_id, "other")]));
        }
    }
    let bridge = scene.run("bridge");
    scene.wait_for_commit();
    bridge.wait_for_metric("records_refetched_total", "", 50);
    assert_eq!(bridge.delivered(), 200);
    assert_eq!(scene.dead_letters().until_end().len(), 10);
}
