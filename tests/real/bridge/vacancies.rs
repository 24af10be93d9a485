//! A group's coordinator can hear of a new topic later than the other brokers do. The group then leaves it to no one.

use std::sync::Mutex;

use crate::support::checker::*;
use crate::support::kafka_proxy::*;
use crate::support::*;

#[derive(Clone, Copy, PartialEq)]
enum Group {
    Empty,
    Assigning,
    Assigned,
}

/// Starts a role whose group does not see the topic while it works out its first assignment.
fn run_unaware_of(topic: &str, role: &str, scene: &mut Scene) -> (Process, KafkaProxy) {
    let (spelled, group) = ([&[topic.len() as u8 + 1], topic.as_bytes()].concat(), Mutex::new(Group::Empty));
    let proxy = KafkaProxy::to(&scene.kafka.brokers, move |api, answer| {
        let mut group = group.lock().unwrap();
        match (api, *group, find(answer, &spelled)) {
            (JOIN_GROUP, Group::Empty, _) => *group = Group::Assigning,
            (SYNC_GROUP, ..) => *group = Group::Assigned,
            // Another name, and the ID that follows it.
            (METADATA, Group::Assigning, Some(at)) => answer[at + spelled.len() - 1..][..17].fill(b'_'),
            _ => {}
        }
    });
    let direct = std::mem::replace(&mut scene.config["kafka"]["brokers"], json!(proxy.address));
    let process = scene.run(role).ready();
    scene.config["kafka"]["brokers"] = direct;
    (process, proxy)
}

#[test]
fn a_mirror_that_was_given_no_shard_asks_again() {
    let mut scene = Scene::new(1);
    let (mirror, _proxy) = run_unaware_of(&format!("weir.{}.checkpoints", scene.name), "mirror", &mut scene);
    let _others = scene.run("bridge,worker");
    scene.send(2, 10);
    check(&scene);
    assert_has(&mirror.log(), &["checkpoints[0] seems to have no owner"]);
}

#[test]
fn a_route_that_was_given_only_one_of_its_topics_asks_again_and_repeats_nothing() {
    let scene = Scene::new(2);
    let known = format!("{}.known", scene.name);
    scene.kafka.create_topic(&known, 1, &[]);
    let topics = json!({"topics": [scene.name, known]});
    let mut scene = scene.route(topics);
    let (bridge, _proxy) = run_unaware_of(&scene.name.clone(), "bridge", &mut scene);
    let _others = scene.run("worker,mirror");
    scene.kafka.produce(&known, scene.events_of(vec!["early".into(); 10]));
    scene.send(2, 10);
    check(&scene);
    assert_has(&bridge.log(), &["[0] seems to have no owner"]);
}
