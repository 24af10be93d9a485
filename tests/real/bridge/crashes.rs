//! Replicas that die, freeze, join and leave.

use crate::support::checker::*;
use crate::support::*;

pub fn signalled_items(scene: &Scene) -> usize {
    let count =
        |json: &[u8]| serde_json::from_slice::<Value>(json).unwrap()["items"].as_array().unwrap().len();
    scene.temporal.runs().iter().flat_map(|run| run.arguments("add-items")).map(count).sum()
}

/// Leaves signals in Temporal that the bridge got no answer for.
pub fn apply_unanswered(scene: &Scene, proxy: &Proxy, bridge: &Process, groups: usize) {
    scene.under_load(groups, 100, || {
        let before = bridge.metric("items_total", "");
        wait_until("signals are applied and unanswered", || {
            // A call that was only measuring applies nothing, so this may take several tries.
            proxy.set(Mode::Pass);
            bridge.wait_for_metric("items_total", "", bridge.metric("items_total", "").max(before) + 125);
            proxy.set(Mode::DropAnswers);
            scene.let_pass(150);
            signalled_items(scene) as i64 > bridge.metric("items_total", "")
        });
    });
}

#[test]
fn a_kill_with_signals_unanswered_repeats_nothing_after_their_windows_close() {
    kill_with_signals_unanswered(Scene::new(3));
}

pub fn kill_with_signals_unanswered(scene: Scene) {
    let _others = scene.run("worker,mirror");
    let (scene, proxy) = scene.proxied();
    let bridge = scene.run("bridge");
    apply_unanswered(&scene, &proxy, &bridge, 8);
    bridge.kill();
    scene.temporal.wait_until_all_closed();
    proxy.set(Mode::Pass);
    let bridge = scene.run("bridge");
    check(&scene);
    bridge.wait_for_metric("records_skipped_total", "already_delivered", 1);
}

#[test]
fn the_replay_filter_serves_a_users_own_workflow_with_no_worker() {
    let (scene, proxy) =
        Scene::new(2).spread().route(json!({"workflow": {"type": "NobodyRunsThis"}})).proxied();
    let bridge = scene.run("bridge");
    apply_unanswered(&scene, &proxy, &bridge, 4);
    bridge.kill();
    proxy.set(Mode::Pass);
    let bridge = scene.run("bridge");
    check_histories(&scene);
    bridge.wait_for_metric("records_skipped_total", "already_delivered", 1);
}

#[test]
fn the_replay_filter_reads_runs_that_a_later_window_has_replaced() {
    // A visibility query cannot name an ID that has a quote in it.
    let scene = Scene::new(1).route(json!({"workflow": {"id": "a_b \"{group}\""}}));
    let _others = scene.run("worker,mirror");
    let (scene, proxy) = scene.proxied();
    let bridge = scene.run("bridge");
    apply_unanswered(&scene, &proxy, &bridge, 2);
    bridge.kill();
    scene.temporal.wait_until_all_closed();
    // As another partition's replica would, before the dead one's records are read again.
    for group in ["g0", "g1"] {
        scene.temporal.start(
            "weir.Accumulator",
            "weir",
            &format!("a_b {group:?}"),
            &[json!({"group": group, "settings": {"inactivity_ms": 1000}})],
        );
    }
    proxy.set(Mode::Pass);
    let _bridge = scene.run("bridge");
    check(&scene);
}

#[test]
fn dropped_answers_repeat_nothing_after_their_windows_close() {
    let scene = Scene::new(2);
    let _others = scene.run("worker,mirror");
    let (scene, proxy) = scene.proxied();
    let bridge = scene.run("bridge");
    apply_unanswered(&scene, &proxy, &bridge, 4);
    scene.temporal.wait_until_all_closed();
    proxy.set(Mode::Pass);
    check(&scene);
    bridge.wait_for_metric("records_skipped_total", "already_delivered", 1);
}

#[test]
fn each_role_is_killed_at_random_points() {
    let scene =
        Scene::new(4).spread().route(json!({"accumulator": {"inactivity": "300ms", "max_items": 50}}));
    let roles = ["bridge", "worker", "mirror"];
    let mut processes = roles.map(|role| scene.run(role).ready());
    scene.under_load(8, 40, || {
        for index in (0..3).cycle().take(6) {
            processes[0].wait_for_metric("items_total", "", 1);
            scene.let_pass(fastrand::usize(15..110));
            processes[index].signal(libc::SIGKILL);
            processes[index] = scene.run(roles[index]);
        }
    });
    check(&scene);
}

#[test]
fn a_replica_frozen_past_its_group_timeout_does_no_harm_when_it_wakes() {
    let scene = Scene::new(4).route(json!({"accumulator": {"inactivity": "300ms"}}));
    let _worker = scene.run("worker");
    let [frozen, other] = [(); 2].map(|()| scene.run("bridge,mirror"));
    scene.under_load(12, 60, || {
        wait_until("both have partitions", || {
            [&frozen, &other].iter().all(|replica| replica.metric("partitions", "") == 2)
        });
        frozen.wait_for_metric("items_total", "", 60);
        frozen.signal(libc::SIGSTOP);
        other.wait_for_metric("partitions", "", 4);
        scene.let_pass(240);
        frozen.signal(libc::SIGCONT);
        frozen.wait_for_metric("items_total", "", frozen.metric("items_total", "") + 90);
    });
    check(&scene);
}

#[test]
fn replicas_join_and_leave_under_load() {
    let scene = Scene::new(6).spread();
    let _worker = scene.run("worker");
    let mut replicas = vec![scene.run("bridge,mirror")];
    scene.under_load(4, 60, || {
        for round in 0..3 {
            let joined = scene.run("bridge,mirror");
            joined.wait_for_metric("items_total", "", 30);
            replicas.push(joined);
            if round > 0 {
                replicas.remove(0).stop();
            }
        }
    });
    check(&scene);
}
