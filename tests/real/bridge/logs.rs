//! Kafka logs that have gaps, or that change under the consumer.

use std::time::Duration;

use rdkafka::Offset;
use rdkafka::admin::{AdminOptions, NewPartitions};
use rdkafka::producer::{FutureProducer, Producer};

use crate::support::checker::*;
use crate::support::*;

const TIMEOUT: Duration = Duration::from_secs(60);

#[test]
fn commits_pass_aborted_transactions_and_lag_reaches_zero() {
    let scene = Scene::new(2);
    let weir = scene.run_all();
    let producer: FutureProducer = scene.kafka.client(&[("transactional.id", &scene.name)]).create().unwrap();
    producer.init_transactions(TIMEOUT).unwrap();
    for commits in [true, false, true, false] {
        producer.begin_transaction().unwrap();
        let events = if commits {
            scene.events(6, 60)
        } else {
            (0..60).map(|index| scene.event(&format!("g{}", index % 6), 1_000_000)).collect()
        };
        Kafka::produce_with(&producer, &scene.name, events);
        if commits { producer.commit_transaction(TIMEOUT) } else { producer.abort_transaction(TIMEOUT) }
            .unwrap();
    }
    check(&scene);
    wait_until("the lag is zero", || {
        weir.metric("lag_records", "") == 0 && weir.metric("records_total", "") == 120
    });
    assert_eq!(scene.audit(), json!({"delivered": 120}));
}

#[test]
fn a_group_that_is_set_past_an_open_transaction_starts_there() {
    let scene = Scene::new(1);
    let producer: FutureProducer = scene.kafka.client(&[("transactional.id", &scene.name)]).create().unwrap();
    producer.init_transactions(TIMEOUT).unwrap();
    producer.begin_transaction().unwrap();
    Kafka::produce_with(&producer, &scene.name, (0..10).map(|_| scene.event("skipped", 1_000_000)));
    scene.kafka.reset_offsets(&scene.group(), &scene.name, 10);
    let weir = scene.run_all();
    weir.wait_for_log("to_check");
    producer.commit_transaction(TIMEOUT).unwrap();
    scene.send(1, 5);
    check(&scene);
}

#[test]
fn commits_pass_the_gaps_of_a_compacted_topic() {
    let scene = Scene::new(1);
    for (key, value) in
        [("segment.ms", "100"), ("min.cleanable.dirty.ratio", "0.001"), ("cleanup.policy", "compact")]
    {
        scene.kafka.set_topic(&scene.name, key, value);
    }
    let outdated = (0..200).map(|number| scene.event("gone", 1_000_000).keyed(number.to_string()));
    let unique = |events: Vec<Outgoing>, first: usize| {
        (first..).zip(events).map(|(number, event)| event.keyed(number.to_string())).collect::<Vec<_>>()
    };
    scene.produce(
        unique(scene.events(1, 1), 1000).into_iter().chain(outdated).chain(unique(scene.events(4, 200), 0)),
    );
    wait_until("the log is compacted", || {
        // The cleaner leaves the newest segment alone, and only a write starts another.
        scene.produce(unique(scene.events(1, 1), 1000 + scene.sent_count()));
        scene.kafka.tap(&scene.name).until_end().len() == scene.sent_count()
    });
    let weir = scene.run_all();
    check(&scene);
    wait_until("the lag is zero", || weir.metric("lag_records", "") == 0);
    assert_eq!(weir.metric("records_lost_total", ""), 0);
}

#[test]
fn a_recreated_topic_is_not_filtered_though_it_reuses_offsets() {
    let scene = Scene::new(1).route(json!({"item_key": null, "accumulator": {"lifetime": "entity"}}));
    let (_others, bridge) = (scene.run("worker,mirror"), scene.run("bridge"));
    // Each topic outgrows the last at once, so the consumer's position is never out of range.
    for count in [10, 20, 30] {
        scene.recreate_topic();
        scene.send(2, count);
        scene.items(scene.sent_count());
    }
    bridge.kill();
    scene.recreate_topic();
    scene.send(2, 80);
    let _bridge = scene.run("bridge");
    let mut ids: Vec<_> =
        scene.items(140).iter().map(|(_, item)| item["value"]["id"].as_u64().unwrap()).collect();
    ids.sort();
    assert_eq!(ids, (0..140).collect::<Vec<_>>());
    check_histories(&scene);
    assert_eq!(scene.audit(), json!({"delivered": 80}));
}

#[test]
fn added_partitions_are_read() {
    let scene = Scene::new(1);
    let weir = scene.run_all();
    scene.send(3, 30);
    block_on(
        scene.kafka.admin.create_partitions([&NewPartitions::new(&scene.name, 3)], &AdminOptions::new()),
    )
    .unwrap();
    let producer: FutureProducer = scene.kafka.client(&[]).create().unwrap();
    weir.wait_for_metric("partitions", "", 3);
    Kafka::produce_with(
        &producer,
        &scene.name,
        (0..)
            .zip(scene.events(3, 90))
            .map(|(index, event)| Outgoing { partition: Some(index / 30), ..event }),
    );
    check(&scene);
}

#[test]
fn an_operators_offset_reset_delivers_again_even_after_a_crash() {
    let scene = Scene::new(1).route(json!({"item_key": null, "accumulator": {"lifetime": "entity"}}));
    let (_others, bridge) = (scene.run("worker,mirror"), scene.run("bridge"));
    scene.send(1, 30);
    scene.wait_for_commit();
    bridge.kill();
    scene.kafka.reset_offsets(&scene.group(), &scene.name, 10);
    let _bridge = scene.run("bridge");
    let offsets: Vec<_> = scene.items(50).iter().map(|(_, item)| item["offset"].as_i64().unwrap()).collect();
    assert_eq!(offsets, (0..30).chain(10..30).collect::<Vec<_>>());
}

#[test]
fn records_lost_to_retention_are_reported_with_their_range() {
    let scene = Scene::new(1);
    let weir = scene.run_all();
    scene.send(1, 10);
    scene.wait_for_commit();
    weir.stop();
    scene.produce((0..25).map(|_| scene.event("lost", 1_000_000)));
    scene.send(1, 10);
    block_on(
        scene
            .kafka
            .admin
            .delete_records(&scene.kafka.all(&scene.name, Offset::Offset(35)), &AdminOptions::new()),
    )
    .unwrap();
    let weir = scene.run_all();
    check(&scene);
    assert_eq!(weir.metric("records_lost_total", ""), 25);
    assert_has(&weir.log(), &["RECORDS LOST", "offsets 10 to 34"]);
}

#[test]
fn a_topic_that_is_missing_just_while_the_group_forms_is_read_when_it_is_back() {
    let scene =
        Scene::on(Kafka::cluster(1, &["group.initial.rebalance.delay.ms=5000"]), TemporalServer::own(), 1);
    let weir = scene.run("bridge,worker,mirror");
    let group_is = |state: &str| {
        let groups = scene.kafka.admin.inner().fetch_group_list(Some(&scene.group()), TIMEOUT);
        groups.is_ok_and(|list| list.groups().iter().any(|group| group.state() == state))
    };
    wait_until("the bridge has asked to join", || group_is("PreparingRebalance") || group_is("Stable"));
    block_on(scene.kafka.admin.delete_topics(&[&scene.name], &AdminOptions::new())).unwrap();
    weir.wait_for_metric("problem", "topic_missing", 1);
    wait_until("the group has formed", || group_is("Stable"));
    scene.kafka.create_topic(&scene.name, 1, &[]);
    scene.send(2, 10);
    check(&scene);
}
