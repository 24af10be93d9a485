//! Which topics a route reads, as which group, and from where.

use std::collections::BTreeSet;

use rdkafka::admin::{AdminClient, AdminOptions, NewPartitions};

use crate::support::*;

fn starting(scene: Scene) -> Scene {
    let workflow = json!({"type": "NobodyRunsThis", "id": "{topic}-{partition}-{offset}"});
    scene.route(json!({"delivery": "start", "workflow": workflow}))
}

/// Waits for these workflows, which are named without the scene's name, and allows no other.
#[track_caller]
fn expect(scene: &Scene, ids: &[&str]) {
    let started = wait_for(&format!("{ids:?} have started"), || {
        let runs = scene.temporal.list().into_iter().filter_map(|run| run.execution);
        let started: BTreeSet<_> = runs.map(|run| run.workflow_id.replace(&scene.name, "")).collect();
        ids.iter().all(|id| started.contains(*id)).then_some(started)
    });
    assert_eq!(started, ids.iter().map(|id| id.to_string()).collect());
}

fn on(scene: &Scene, partition: i32) -> Outgoing {
    Outgoing { partition: Some(partition), ..scene.event("g", 0) }
}

#[test]
fn a_consumers_group_is_taken_over_at_its_offsets_whatever_start_from_says() {
    let scene = starting(Scene::new(1)).with(json!({"mirrors": null}));
    let group = format!("billing app/{}", scene.name);
    let scene = scene.route(json!({"consumer_group": group, "start_from": "latest"}));
    scene.send(1, 5);
    assert_has(&scene.cli(&["check"]).stdout, &["has offsets for 0 of", "the rest start from latest"]);
    scene.kafka.commit(&group, &scene.name, 3, "its own metadata");
    assert_has(&scene.cli(&["check"]).stdout, &["has offsets for 1 of"]);
    let _bridge = scene.run("bridge");
    scene.wait_for_commit();
    expect(&scene, &["-0-3", "-0-4"]);
}

#[test]
fn latest_leaves_out_the_past_but_not_a_restarts_gap_nor_a_new_partition() {
    let scene = starting(Scene::new(1)).route(json!({"start_from": "latest"}));
    scene.send(1, 3);
    let bridge = scene.run("bridge");
    scene.wait_for_commit();
    bridge.kill();
    scene.send(1, 1);
    let scene = scene.with(json!({"kafka": {"properties": {"topic.metadata.refresh.interval.ms": 1000}}}));
    let bridge = scene.run("bridge");
    expect(&scene, &["-0-3"]);
    bridge.signal(libc::SIGSTOP);
    let admin: AdminClient<_> = scene.kafka.client(&[]).create().unwrap();
    block_on(admin.create_partitions([&NewPartitions::new(&scene.name, 2)], &AdminOptions::new())).unwrap();
    wait_until("the topic has grown", || scene.kafka.partitions(&scene.name) == 2);
    Kafka::produce_with(&scene.kafka.client(&[]).create().unwrap(), &scene.name, [on(&scene, 1)]);
    bridge.signal(libc::SIGCONT);
    expect(&scene, &["-0-3", "-1-0"]);
}

#[test]
fn a_time_starts_each_partition_at_its_first_record_since() {
    let time = chrono::Utc::now() - chrono::TimeDelta::hours(1);
    let scene = starting(Scene::new(2)).route(json!({"start_from": time.to_rfc3339()}));
    let at = |partition, millis| Outgoing {
        timestamp: Some(time.timestamp_millis() + millis),
        ..on(&scene, partition)
    };
    scene.produce([at(0, -1), at(0, 0), at(0, -5), at(1, -1)]);
    let _bridge = scene.run("bridge");
    scene.wait_for_commit();
    scene.produce([at(1, -1)]);
    expect(&scene, &["-0-1", "-0-2", "-1-1"]);
}

#[test]
fn a_pattern_picks_up_new_topics_and_never_weirs_own() {
    let scene = starting(Scene::new(1));
    let topic = |end: &str| format!("{}.{end}", scene.name);
    let route = json!({"topics": null, "topic_pattern": topic(".+").replacen('.', "\\.", 1), "start_from": "latest", "dead_letter_topic": topic("dead")});
    let (new, later, gone, out, dead) =
        (topic("new"), topic("later"), topic("gone"), topic("out"), topic("dead"));
    let scene = scene.route(route);
    let bridge = scene.run("bridge").ready();
    bridge.wait_for_metric("problem", "topic_missing", 1);
    let fill = |topic: &str| {
        scene.kafka.create_topic(topic, 1, &[]);
        scene.kafka.produce(topic, [scene.event("g", 0)]);
    };
    scene.send(1, 1);
    [&out, &new, &gone].into_iter().for_each(|topic| fill(topic));
    scene.kafka.produce(&new, [Outgoing::of("not JSON")]);
    expect(&scene, &[".new-0-0", ".gone-0-0"]);
    scene.kafka.tap(&dead).until_count(1);
    let admin: AdminClient<_> = scene.kafka.client(&[]).create().unwrap();
    block_on(admin.delete_topics(&[&gone], &AdminOptions::new())).unwrap();
    fill(&later);
    scene.kafka.produce(&new, [scene.event("g", 0)]);
    expect(&scene, &[".new-0-0", ".new-0-2", ".gone-0-0", ".later-0-0"]);
    wait_until("it reads two topics, with no problem", || {
        bridge.metric("partitions", "") == 2 && bridge.metric("problem", "") == 0
    });
    let peeked = json_lines(&scene.cli(&["peek", "--json"]).ok());
    assert_eq!(
        peeked.iter().map(|line| line["topic"].as_str().unwrap()).collect::<BTreeSet<_>>(),
        [&*later, &*new].into()
    );
}
