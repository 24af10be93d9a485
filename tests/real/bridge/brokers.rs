//! A cluster of three brokers, whose leaders and coordinators move.

use std::time::Duration;

use rdkafka::admin::{AdminOptions, NewTopic, TopicReplication};

use crate::support::checker::*;
use crate::support::*;

/// Until the replicas have delivered and mirrored more, and one more dead letter is written.
fn wait_for_progress(scene: &Scene, replicas: &[Process]) {
    let total = |name| replicas.iter().map(|replica| replica.metric(name, "")).sum::<i64>();
    let names = ["items_total", "mirror_events_total", "dead_letters_total"];
    let before = names.map(total);
    scene.produce([Outgoing::of("not JSON")]);
    wait_until("weir has gone on", || names.map(total).iter().zip(before).all(|(now, before)| *now > before));
}

/// Runs `act`, and returns what `/readyz` said whenever a replica was not ready meanwhile.
fn unready_during(replicas: &[Process], act: impl FnOnce() + Send) -> Vec<String> {
    let mut answers = Vec::new();
    std::thread::scope(|scope| {
        let acting = scope.spawn(act);
        while !acting.is_finished() {
            let polled = replicas.iter().map(|replica| replica.get("/readyz"));
            answers.extend(polled.filter(|(status, _)| *status != 200).map(|(_, text)| text));
            std::thread::sleep(Duration::from_millis(200));
        }
    });
    answers
}

/// weir's own topics have three, and `weir check` warns of an input that has one.
fn checks_replicas(scene: &Scene) {
    let kafka = &scene.kafka;
    let lone = NewTopic::new("lone", 1, TopicReplication::Fixed(1));
    block_on(kafka.admin.create_topics([&lone], &AdminOptions::new())).unwrap();
    for topic in ["{}.out", "weir.{}.dlq", "weir.{}.checkpoints"] {
        assert_eq!(kafka.leader_and_replicas(&topic.replace("{}", &scene.name)).1, 3, "replicas of {topic}");
    }
    let mut config = scene.config.clone();
    config["routes"][&scene.name]["topics"] = json!(["lone"]);
    let file = scene.file("lone.yaml", config.to_string());
    wait_until("the check warns of it", || {
        finish(weir().args(["check", "-c"]).arg(&file))
            .stdout
            .contains("lone has one replica on a cluster of 3")
    });
}

#[test]
fn a_rolling_restart_is_no_error_and_kills_of_the_leader_and_both_coordinators_break_no_promise() {
    let scene = Scene::on(Kafka::cluster(3, &[]), TemporalServer::own(), 6)
        .spread()
        .with(json!({"kafka": {"properties": {"session.timeout.ms": 15_000}}}))
        .route(json!({"accumulator": {"lifetime": "entity", "max_wait": "2s"}}));
    let kafka = &scene.kafka;
    let replicas = [(); 2].map(|()| scene.run_all());
    scene.under_load(3, 6, || {
        replicas.iter().for_each(|replica| replica.wait_for_metric("items_total", "", 1));
        wait_for_progress(&scene, &replicas);
        let unready = unready_during(&replicas, || {
            for node in 0..3 {
                kafka.stop(node);
                wait_for_progress(&scene, &replicas);
                kafka.start_again(node);
                kafka.wait_until_whole();
            }
            wait_for_progress(&scene, &replicas);
        });
        assert_eq!(unready, [""; 0]);
        for replica in &replicas {
            let errors: Vec<_> =
                json_lines(&replica.log()).into_iter().filter(|line| line["level"] == "ERROR").collect();
            assert!(errors.is_empty(), "{errors:#?}");
        }

        checks_replicas(&scene);

        // Each of Kafka's own topics has one partition here, so its leader is the coordinator.
        let mut topics = vec![scene.name.as_str(), "__consumer_offsets", "__transaction_state"];
        while let Some(&first) = topics.first() {
            // A broker's start is dear, so one kill serves for all that it leads, and the last victim stays down.
            let leader = |topic: &str| kafka.leader_and_replicas(topic).0;
            let victim = leader(first);
            let (led, others): (Vec<&str>, Vec<&str>) =
                topics.iter().copied().partition(|&topic| leader(topic) == victim);
            kafka.kill(victim);
            wait_until("other brokers lead", || led.iter().all(|&topic| leader(topic) != victim));
            wait_for_progress(&scene, &replicas);
            topics = others;
            if !topics.is_empty() {
                kafka.start_again(victim);
                kafka.wait_until_whole();
            }
        }
    });
    check(&scene);
}
