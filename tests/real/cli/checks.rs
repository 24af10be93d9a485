//! What `weir check` says of topics' settings and of servers' versions.

use crate::bridge::group_protocol::consumer_protocol;
use crate::support::kafka_proxy::*;
use crate::support::*;

#[test]
fn a_checkpoint_topic_that_deletes_records_is_a_problem_for_check_and_for_a_running_mirror() {
    let scene = Scene::new(1);
    let topic = format!("weir.{}.checkpoints", scene.name);
    scene.kafka.create_topic(&topic, 1, &[]);
    let mirror = scene.run("mirror");
    for policy in ["delete", "compact,delete"] {
        scene.kafka.set_topic(&topic, "cleanup.policy", policy);
        assert_has(
            &scene.cli(&["check"]).fails(1),
            &[&topic, "lose their checkpoints", "cleanup.policy to compact"],
        );
    }
    mirror.wait_for_metric("problem", "compaction", 1);
    scene.kafka.set_topic(&topic, "cleanup.policy", "compact");
    scene.cli(&["check"]).ok();
    wait_until("the problem has cleared", || mirror.metric("problem", "compaction") == 0);
}

#[test]
fn settings_that_can_cost_records_are_named_and_weirs_own_topics_have_none() {
    let scene = Scene::new(1);
    let (output, dead_letters) = (format!("{}.out", scene.name), format!("weir.{}.dlq", scene.name));
    let _weir = scene.run_all();
    wait_until("the dead-letter topic is there", || scene.kafka.partitions(&dead_letters) > 0);
    let findings = scene.cli(&["check"]).ok();
    assert!(!findings.contains("warning: the topic"), "{findings}");
    for (topic, key, value) in [
        (&scene.name, "retention.ms", "3600000"),
        (&scene.name, "retention.bytes", "5000000"),
        (&scene.name, "unclean.leader.election.enable", "true"),
        (&output, "cleanup.policy", "compact"),
        (&output, "max.message.bytes", "1000"),
        (&output, "message.timestamp.type", "LogAppendTime"),
        (&dead_letters, "max.message.bytes", "2000"),
        (&dead_letters, "retention.ms", "-1"),
    ] {
        scene.kafka.set_topic(topic, key, value);
    }
    let warnings = [
        "keeps records for 1h",
        "keeps 5000000 bytes",
        "unclean leader election",
        "only each workflow's last event",
        "takes 1000 bytes",
        "LogAppendTime",
        "takes 2000 bytes",
        "offsets.retention.minutes",
    ];
    assert_has(&scene.cli(&["check"]).ok(), &warnings);
    scene.kafka.set_topic(&dead_letters, "cleanup.policy", "compact");
    assert_has(&scene.cli(&["check"]).fails(1), &["refuses or drops dead letters"]);
}

#[test]
fn a_refusal_to_create_a_topic_has_the_brokers_words() {
    let scene = Scene::new(1);
    scene.kafka.create_topic(&format!("{}_out", scene.name), 1, &[]);
    assert_has(&scene.cli(&["check"]).fails(1), &["weir cannot create it", "collides with"]);
    scene.run("mirror").wait_for_log("collides with");
}

#[test]
fn a_kafka_older_than_the_oldest_is_refused() {
    let scene = Scene::new(1).with(consumer_protocol());
    let proxy = KafkaProxy::to(&scene.kafka.brokers, |api, answer| {
        // After an error code and a count come seven bytes for each API: its key, its versions, and no tags.
        if api == API_VERSIONS && answer[..2] == [0, 0] {
            let count = usize::from(answer[2] - 1);
            for entry in answer[3..].chunks_mut(7).take(count) {
                match entry[1] {
                    1 => entry[5] = 12,
                    68 => entry[1] = 127,
                    _ => {}
                }
            }
        }
    });
    let scene = scene.with(json!({"kafka": {"brokers": proxy.address}}));
    assert_has(&scene.cli(&["check"]).fails(1), &["Kafka is older than 3.1", "needs Kafka 4.0"]);
}

#[test]
fn a_temporal_older_than_the_oldest_is_refused() {
    let (scene, _gateway) = Scene::new(1).behind_gateway("--as-1-24");
    assert_has(&scene.cli(&["check"]).fails(1), &["Temporal 1.24.2 is older than 1.25"]);
}

#[test]
fn a_credential_that_may_only_read_is_refused() {
    let (scene, _gateway) = Scene::new(1).behind_gateway("--read-only");
    assert_has(&scene.cli(&["check"]).fails(1), &["may not signal workflows"]);
}

#[test]
fn a_frontend_without_its_inner_services_is_named_and_makes_weir_unready() {
    let scene = Scene::new(1);
    let down = scene.file("down", "DescribeTaskQueue");
    let (scene, _gateway) = scene.behind_gateway(&format!("--down={}", down.display()));
    assert_has(
        &scene.cli(&["check"]).fails(1),
        &["cannot list the pollers of the task queue", "matching service"],
    );
    let weir = scene.run("bridge").ready();
    scene.file("down", "WorkflowExecution");
    wait_until("weir is unready", || weir.get("/readyz") == (503, "not ready: temporal\n".into()));
    assert_has(&scene.cli(&["check"]).fails(1), &["cannot describe a workflow", "history service"]);
    scene.file("down", "nothing");
    weir.ready();
}
