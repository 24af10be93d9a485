//! Servers that restart, or stay away.

use crate::support::checker::*;
use crate::support::*;

#[test]
fn kafka_restarts_under_load() {
    let scene =
        Scene::on(Kafka::own(), TemporalServer::own(), 3).route(json!({"accumulator": {"max_items": 20}}));
    let weir = scene.run_all();
    scene.under_load(4, 40, || {
        weir.wait_for_metric("mirror_events_total", "", 10);
        scene.kafka.restart();
        weir.wait_for_metric("items_total", "", scene.sent_count() as i64 + 40);
    });
    check(&scene);
    assert_eq!(weir.metric("dead_letters_total", ""), 0);
}

#[test]
fn temporal_restarts_under_load() {
    let scene = Scene::on(Kafka::shared(), TemporalServer::start(true, &[]), 3)
        .route(json!({"accumulator": {"max_items": 20}}));
    let weir = scene.run_all();
    scene.under_load(4, 40, || {
        weir.wait_for_metric("mirror_events_total", "", 10);
        scene.temporal.server.restart();
        weir.wait_for_metric("items_total", "", scene.sent_count() as i64 + 40);
    });
    check(&scene);
    assert_eq!(weir.metric("dead_letters_total", ""), 0);
}

#[test]
fn temporal_away_past_the_poll_interval_costs_no_membership() {
    let properties = json!({"max.poll.interval.ms": 6000});
    let (scene, proxy) = Scene::new(2)
        .padded(500)
        .with(json!({"buffer": "256KiB", "kafka": {"properties": properties}}))
        .proxied();
    let weir = scene.run_all();
    scene.send(5, 50);
    scene.wait_for_commit();
    proxy.set(Mode::Away);
    scene.send(5, 1000);
    weir.wait_for_metric("oldest_undelivered_seconds", "", 15);
    assert_eq!((scene.committed(), weir.get("/readyz").0, weir.get("/healthz").0), (50, 503, 200));
    assert!(weir.metric("buffer_bytes", "") < 400 << 10);
    assert_eq!(weir.metric("problem", r#"component="temporal",cause="unreachable""#), 1);
    assert_eq!(weir.log().matches("cannot use Temporal").count(), 1);
    proxy.set(Mode::Pass);
    check(&scene);
    assert!(!weir.log().contains("giving up partitions"), "{}", weir.log());
    assert_eq!(weir.metric("dead_letters_total", ""), 0);
}

#[test]
fn start_up_waits_for_its_servers_and_stops_cleanly_meanwhile() {
    let scene = Scene::new(1);
    let (kafka, (scene, temporal)) = (Proxy::to(&scene.kafka.brokers), scene.proxied());
    let scene = scene.with(json!({"kafka": {"brokers": kafka.address}}));
    [&kafka, &temporal].iter().for_each(|proxy| proxy.set(Mode::Away));
    let [waiting, stopped] = [(); 2].map(|()| scene.run("bridge,worker,mirror"));
    for component in ["kafka", "temporal"] {
        waiting.wait_for_metric("problem", &format!("component=\"{component}\""), 1);
    }
    stopped.stop();
    scene.send(2, 10);
    [&kafka, &temporal].iter().for_each(|proxy| proxy.set(Mode::Pass));
    check(&scene);
    waiting.ready().stop();
}
