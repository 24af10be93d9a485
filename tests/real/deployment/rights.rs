//! A broker with access rules: what `weir check` says of missing rights, and that weir goes on once they are granted.

use std::sync::{Arc, LazyLock};

use crate::bridge::group_protocol::{SHORT_SESSIONS, consumer_protocol};
use crate::support::checker::*;
use crate::support::*;

/// The tests' own clients are anonymous, and may do everything.
fn scene() -> Scene {
    static KAFKA: LazyLock<Arc<Kafka>> = LazyLock::new(|| {
        let rules = [
            "authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users=User:ANONYMOUS",
        ];
        Kafka::cluster(1, &[&rules[..], &SHORT_SESSIONS].concat()).share()
    });
    let scene = Scene::on(KAFKA.clone(), TemporalServer::own(), 1);
    let properties = json!({
        "security.protocol": "SASL_SSL",
        "ssl.ca.location": certificates("ca.pem"),
        "sasl.mechanism": "PLAIN",
        "sasl.username": "weir",
        "sasl.password": "correct-horse",
        // So that the consumer loses its topic before its session.
        "topic.metadata.refresh.interval.ms": 1000,
    });
    scene.with(json!({"kafka": {"brokers": KAFKA.sasl_brokers, "properties": properties}}))
}

/// `{}` stands for the scene's name.
fn change(scene: &Scene, verb: &str, rights: &[&str]) {
    let rights = rights.iter().map(|right| right.replace("{}", &scene.name));
    finish(python("tests/python/rights.py").args([&scene.kafka.brokers, verb]).args(rights)).ok();
}

const TO_DESCRIBE: [&str; 2] = ["TOPIC:{}:DESCRIBE", "TOPIC:weir.{}:DESCRIBE"];
const TO_CREATE: [&str; 2] = ["TOPIC:{}:CREATE", "TOPIC:weir.{}:CREATE"];
const TO_READ: [&str; 2] = ["TOPIC:{}:READ", "TOPIC:weir.{}:READ"];
const TO_WRITE: [&str; 2] = ["TOPIC:{}:WRITE", "TOPIC:weir.{}:WRITE"];
const TO_JOIN: [&str; 1] = ["GROUP:weir-{}:READ"];
const TO_TRANSACT: [&str; 1] = ["TRANSACTIONAL_ID:weir.{}.checkpoints:WRITE"];

#[test]
fn check_names_each_missing_right_and_passes_on_the_documented_ones() {
    let scene = scene();
    let name = &scene.name;
    assert_has(&scene.cli(&["check"]).fails(1), &["grant weir's user Describe"]);
    change(&scene, "grant", &TO_DESCRIBE);
    scene.kafka.create_topic(&format!("{name}.out"), 1, &[]);
    change(&scene, "grant", &["GROUP:weir-{}:DESCRIBE"]);
    let problems = [
        format!("lacks Read on the topic {name};"),
        format!("lacks Write on the topic {name}.out"),
        format!("the topic weir.{name}.dlq is missing, and weir cannot create it: Authorization failed"),
        format!("may not use the group weir-{name};"),
        format!("may not use the group weir-{name}:mirror"),
        format!("may not use the transactional IDs that start with weir.{name}.checkpoints"),
    ];
    assert_has(&scene.cli(&["check"]).fails(1), &problems.each_ref().map(String::as_str));
    change(&scene, "grant", &[&TO_CREATE[..], &TO_READ, &TO_WRITE, &TO_JOIN, &TO_TRANSACT].concat());
    assert_has(&scene.cli(&["check"]).ok(), &["will be created", "DescribeConfigs"]);
    assert_eq!(scene.kafka.partitions(&format!("weir.{name}.dlq")), 0, "the check created a topic");
}

fn goes_on_as_rights_are_granted(scene: Scene) {
    let problem =
        |component: &str, cause: &str| format!(r#"component="{component}/{}",cause="{cause}""#, scene.name);
    change(&scene, "grant", &[&TO_DESCRIBE[..], &TO_READ].concat());
    scene.produce([Outgoing::of("not JSON")]);
    scene.send(2, 10);
    let weir = scene.run("bridge,worker,mirror");
    weir.wait_for_metric("problem", &problem("mirror", "topics"), 1);
    change(&scene, "grant", &TO_CREATE);
    weir.wait_for_metric("problem", &problem("mirror", "group"), 1);
    change(&scene, "grant", &TO_JOIN);
    weir.wait_for_metric("problem", &problem("route", "dead_letter_write"), 1);
    weir.wait_for_metric("problem", &problem("mirror", "checkpoints"), 1);
    change(&scene, "grant", &[&TO_WRITE[..], &TO_TRANSACT].concat());
    check(&scene);
    // These are the rights that earlier releases asked for.
    assert_eq!(weir.metric("warning", "control_topic"), 1);

    let all = [&TO_DESCRIBE[..], &TO_READ, &TO_WRITE, &TO_JOIN, &TO_TRANSACT].concat();
    change(&scene, "revoke", &all);
    scene.produce([Outgoing::of("not JSON")]);
    scene.send(2, 10);
    weir.wait_for_metric("problem", &format!("route/{}", scene.name), 1);
    weir.wait_for_metric("problem", &problem("mirror", "topics"), 1);
    wait_until("the route has lost its partition", || weir.metric("partitions", "") == 0);
    change(&scene, "grant", &all);
    check(&scene);
    assert_eq!(scene.dead_letters().until_count(2).len(), 2);
    wait_until("every problem has cleared", || {
        scene.send(8, 8);
        weir.metric("problem", "") == 0
    });
    weir.ready().stop();
}

#[test]
fn every_client_goes_on_once_its_rights_are_granted() {
    goes_on_as_rights_are_granted(scene());
}

#[test]
fn every_client_goes_on_once_its_rights_are_granted_under_the_consumer_protocol() {
    goes_on_as_rights_are_granted(scene().with(consumer_protocol()));
}
