//! Errors are told apart by cause: only a record that can never be delivered is a dead letter.

use crate::support::checker::*;
use crate::support::*;

#[test]
fn a_missing_namespace_holds_records_until_it_is_made() {
    let mut scene = Scene::new(1);
    scene.temporal = scene.temporal.server.namespace(&format!("{}-late", scene.name));
    let namespace = scene.temporal.name.clone();
    let scene = scene.with(json!({"temporal": {"namespace": namespace}}));
    scene.send(3, 30);
    let weir = scene.run("bridge,worker,mirror");
    weir.wait_for_metric("call_errors_total", "namespace_missing", 3);
    assert_eq!((scene.committed(), weir.metric("dead_letters_total", "")), (0, 0));
    scene.temporal.register();
    check(&scene);
}

#[test]
fn a_run_that_is_full_of_signals_holds_only_its_own_lane() {
    let temporal = TemporalServer::start(false, &["history.maximumSignalsPerExecution=3"]);
    let workflow = json!({"type": "Taker", "task_queue": "python", "args": ["{group}", 3]});
    let scene = Scene::on(Kafka::shared(), temporal, 1)
        .route(json!({"workflow": workflow, "signal": {"max_bytes": 1}}));
    scene.send(1, 8);
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("held_lanes", "run_full", 1);
    scene.produce(scene.events_of(["other".to_owned()]));
    wait_for("another group is delivered", || scene.temporal.describe("accumulator-other"));
    assert!(scene.committed() <= 3);
    let _worker = scene.python_worker();
    check_histories(&scene);
    assert_eq!(bridge.metric("dead_letters_total", ""), 0);
}

#[test]
fn an_overloaded_server_gets_fewer_calls_and_every_record() {
    let scene = Scene::on(Kafka::shared(), TemporalServer::start(false, &["frontend.namespaceRPS=8"]), 1)
        .route(json!({"workflow": {"type": "NobodyRunsThis"}}));
    scene.send(60, 300);
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("call_errors_total", "overloaded", 1);
    wait_until("the limit on calls has fallen", || (1..32).contains(&bridge.metric("call_limit", "")));
    check_histories(&scene);
    assert_eq!(bridge.metric("dead_letters_total", ""), 0);
}

#[test]
fn a_record_that_temporal_refuses_takes_no_neighbour_with_it() {
    let temporal = TemporalServer::start(false, &["limit.blobSize.error=20000", "limit.blobSize.warn=10000"]);
    let scene =
        Scene::on(Kafka::shared(), temporal, 1).route(json!({"workflow": {"type": "NobodyRunsThis"}}));
    let large = |bytes| {
        Outgoing::of(json!({"group": "g0", "id": -1, "pad": "x".repeat(bytes)}).to_string()).keyed("k")
    };
    scene.send(1, 20);
    scene.produce([large(30_000)]);
    scene.send(1, 20);
    scene.produce([large(3_000_000)]);
    let _bridge = scene.run("bridge");
    check_histories(&scene);
    let mut letters = scene.dead_letters().until_end();
    letters.sort_by_key(|letter| letter.text().len());
    assert_eq!(
        letters.iter().map(|letter| (&letter.key, &letter.value)).collect::<Vec<_>>(),
        [large(30_000), large(3_000_000)]
            .iter()
            .map(|record| (&record.key, &record.value))
            .collect::<Vec<_>>()
    );
    letters.iter().for_each(|letter| {
        assert_has(letter.header("__connect.errors.exception.message"), &["payload limit"])
    });
}

#[test]
fn a_group_too_long_for_a_search_attribute_is_a_dead_letter() {
    let scene = Scene::new(1).route(json!({"workflow": {"search_attributes": {"Tenant": "{group}"}}}));
    scene.temporal.cli("operator search-attribute create --name Tenant --type Keyword");
    scene.produce([scene.event(&"g".repeat(3000), 1_000_000)]);
    scene.send(1, 5);
    let _weir = scene.run_all();
    check(&scene);
    assert_eq!(scene.dead_letters().until_end()[0].header("weir.dead_letter.cause"), "too_large");
}

#[test]
fn the_partition_waits_while_its_dead_letter_cannot_be_written() {
    let scene = Scene::new(1);
    let topic = format!("weir.{}.dlq", scene.name);
    scene.kafka.create_topic(&topic, 1, &[("max.message.bytes", "100")]);
    scene.send(1, 5);
    scene.produce([Outgoing::of("not JSON")]);
    scene.send(1, 5);
    let weir = scene.run_all();
    weir.wait_for_metric("problem", "dead_letter_write", 1);
    weir.wait_for_metric("oldest_undelivered_seconds", "", 4);
    assert!(scene.committed() <= 5 && weir.metric("items_total", "") <= 5);
    scene.kafka.set_topic(&topic, "max.message.bytes", "100000");
    check(&scene);
    assert_eq!(scene.dead_letters().until_end().len(), 1);
}

#[test]
fn a_misconfigured_route_stops_at_the_dead_letter_limit() {
    let scene = Scene::new(1).route(json!({"group_key": "value.wrong"}));
    scene.send(4, 800);
    let weir = scene.run_all();
    weir.wait_for_metric("problem", "dead_letter_limit", 1);
    weir.stop();
    assert_eq!((scene.committed(), scene.dead_letters().until_end().len()), (250, 250));
    let scene = scene.route(json!({"group_key": "value.group"}));
    assert_has(&scene.cli(&["dlq", "replay"]).ok(), &["250 delivered"]);
    let _weir = scene.run_all();
    scene.wait_for_commit();
    let mut ids: Vec<_> =
        scene.items(800).iter().map(|(_, item)| item["value"]["id"].as_u64().unwrap()).collect();
    ids.sort();
    assert_eq!(ids, (0..800).collect::<Vec<_>>());
}

#[test]
fn malformed_signals_from_another_sender_do_not_wedge_an_accumulator() {
    let scene = Scene::new(1).route(json!({"accumulator": {"lifetime": "entity"}}));
    let _weir = scene.run_all();
    scene.send(1, 5);
    let signals = [
        ("add-items", json!("junk")),
        ("add-items", json!({"items": [7, {"key": 1}]})),
        ("__temporal_workflow_stream_publish", json!([1, 2])),
        ("ack", json!("x")),
        ("unknown", json!(1)),
    ];
    for (name, argument) in signals {
        scene.temporal.signal("accumulator-g0", name, &[argument]);
    }
    scene.temporal.signal("accumulator-g0", "add-items", &[]);
    scene.send(1, 5);
    check(&scene);
    assert_eq!(scene.temporal.query("accumulator-g0", "status", &[])["malformed"], 6);
}

#[test]
fn a_record_with_no_timestamp_is_a_dead_letter_where_its_id_takes_a_date() {
    let scene = Scene::new(1).route(json!({"workflow": {"id": "{group}-{date}"}}));
    scene.produce([Outgoing { timestamp: Some(-1), ..scene.event("timeless", 1_000_000) }]);
    scene.send(1, 2);
    let bridge = scene.run("bridge");
    scene.wait_for_commit();
    assert!(scene.temporal.describe("timeless-1970-01-01").is_none());
    bridge.wait_for_metric("dead_letters_total", "no_timestamp", 1);
    assert_has(
        scene.dead_letters().until_count(1)[0].header("__connect.errors.exception.message"),
        &["{date}"],
    );
}

#[test]
fn a_keyword_that_an_sql_store_cannot_hold_is_cut_and_its_run_is_listed() {
    let scene = Scene::new(1).route(json!({"workflow": {"search_attributes": {"Tenant": "{group}"}}}));
    scene.temporal.cli("operator search-attribute create --name Tenant --type Keyword");
    scene.produce(scene.events_of(["g".repeat(300)]));
    let weir = scene.run_all();
    let runs = check(&scene);
    let stored = &runs[0].started().search_attributes.as_ref().unwrap().indexed_fields["Tenant"];
    assert_eq!(serde_json::from_slice::<String>(&stored.data).unwrap().len(), 255);
    assert_eq!(weir.metric("warning", "long_keyword"), 1);
}
