//! weir's connections to Temporal: requests that are held up on their way, and names with several addresses.

use crate::support::checker::*;
use crate::support::kafka_proxy::KafkaProxy;
use crate::support::*;

/// Another replica delivers everything, and its windows close, so a late signal would start a new workflow.
fn deliver_elsewhere(scene: &Scene) -> Process {
    let other = scene.run("bridge,worker,mirror");
    scene.wait_for_commit();
    scene.temporal.wait_until_all_closed();
    other
}

#[test]
fn a_signal_caught_in_a_network_partition_never_arrives() {
    const PADDING: usize = 2000;
    let (scene, proxy) = Scene::new(1).padded(PADDING).route(json!({"signal": {"linger": "1s"}})).proxied();
    let cut_off = scene.run("bridge").ready();
    wait_until("the kernel holds signals", || {
        proxy.set(Mode::Pass);
        scene.wait_for_commit();
        let read = cut_off.metric("records_total", "");
        scene.send(8, 8);
        proxy.set(Mode::Partitioned);
        // The route may only have been measuring, or have had no connection.
        let errors = cut_off.metric("call_errors_total", "");
        wait_for("the signals are tried", || {
            let is_held = proxy.unsent_bytes() > PADDING;
            let has_failed = cut_off.metric("call_errors_total", "") > errors;
            let has_passed = cut_off.metric("items_total", "") >= read + 8;
            (is_held || has_failed || has_passed).then_some(is_held)
        })
    });
    cut_off.signal(libc::SIGSTOP);
    let direct = json!({"temporal": {"address": scene.temporal.server.address}});
    let scene = scene.with(direct);
    let _other = deliver_elsewhere(&scene);
    proxy.set(Mode::Pass);
    wait_until("the kernel has sent or dropped all", || proxy.unsent_bytes() == 0);
    scene.send(8, 8);
    check(&scene);
}

#[test]
fn a_machine_that_was_suspended_sends_nothing_on_its_old_lease() {
    let direct = Scene::new(1);
    let kafka = KafkaProxy::to(&direct.kafka.brokers, |_, _| {});
    let usual = direct.config.clone();
    let mut scene = direct
        .with(json!({"kafka": {"brokers": kafka.address, "properties": {"session.timeout.ms": 12_000}}}))
        .route(json!({"signal": {"linger": "4s"}}));
    let sleeper = scene.run_preloaded("suspension", "bridge");
    scene.send(4, 20);
    wait_until("the records are granted", || {
        scene.kafka.commit_note(&scene.group(), &scene.name)["until"].as_i64() >= Some(20)
            && sleeper.metric("records_total", "") == 20
    });
    sleeper.signal(libc::SIGSTOP);
    scene.config = usual;
    let _other = deliver_elsewhere(&scene);
    // It wakes before its network does, so nothing tells it that it has lost its partition.
    drop(kafka);
    sleeper.signal(libc::SIGCONT);
    sleeper.wait_for_metric("problem", r#"component="kafka""#, 1);
    check(&scene);
}

#[test]
fn calls_are_spread_over_a_names_addresses_and_go_on_when_one_is_down() {
    let mut scene = Scene::new(1);
    for (role, others) in
        [("bridge", "worker,mirror"), ("worker", "bridge,mirror"), ("mirror", "bridge,worker")]
    {
        let port = free_port();
        scene.config["temporal"]["address"] = json!(format!("frontends.test:{port}"));
        let server = &scene.temporal.server.address;
        let frontends = [2, 3].map(|host| Proxy::at(&format!("127.0.0.{host}:{port}"), server));
        let mut direct = scene.config.clone();
        direct["temporal"]["address"] = json!(server);
        let direct = scene.file("direct.yaml", direct.to_string());
        let others = Process::start(weir().args(["run", "--role", others, "-c"]).arg(direct)).ready();
        let spread = scene.run_preloaded("headless", role);
        scene.under_load(5, 50, || {
            wait_until(&format!("both frontends serve the {role}"), || {
                frontends.iter().all(|frontend| frontend.answered_bytes() > 10_000)
            });
        });
        let [_up, down] = frontends;
        drop(down);
        scene.send(10, 10);
        check(&scene);
        spread.stop();
        others.stop();
    }
}
