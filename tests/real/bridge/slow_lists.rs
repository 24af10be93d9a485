//! A visibility store that is slow, or has many runs of one ID.

use temporalio_common::protos::temporal::api::enums::v1::WorkflowIdConflictPolicy::TerminateExisting;

use super::crashes::{apply_unanswered, signalled_items};
use crate::mirror::copying::{numbers, publishers, start};
use crate::support::checker::*;
use crate::support::*;

const UNRUN: &str = "NobodyRunsThis";

fn unrun() -> Scene {
    Scene::new(1).route(json!({"workflow": {"type": UNRUN, "id": "{group}"}}))
}

#[test]
fn lookups_that_wait_for_lists_hold_up_no_neighbour_and_do_not_swamp_the_store() {
    // Each began just now, so only a list can rule out a run before it.
    const GROUPS: usize = 30;
    let (scene, _refusing) = unrun().behind_gateway("--read-only");
    for group in 0..GROUPS {
        scene.temporal.start(UNRUN, "weir", &format!("g{group}"), &[]);
    }
    let bridge = scene.run("bridge").ready();
    scene.send(GROUPS, GROUPS);
    bridge.wait_for_metric("call_errors_total", "denied", 1);
    bridge.kill();

    let hold = scene.file("hold", "");
    let scene = scene.route(json!({"signal": {"max_in_flight": 1}}));
    let (scene, gateway) = scene.behind_gateway(&format!("--hold-lists={}", hold.display()));
    let has_held = |count: usize| gateway.log().contains(&format!("lists held: {count}."));
    let bridge = scene.run("bridge");
    wait_until("four lists are open", || has_held(4));
    scene.produce(scene.events_of(["neighbour".into()]));
    bridge.wait_for_metric("items_total", "", 1);
    bridge.wait_for_metric("held_lanes", "visibility", GROUPS as i64 / 2);
    assert!(!has_held(5), "five lists were open at once");

    std::fs::remove_file(hold).unwrap();
    check_histories(&scene);
}

#[test]
fn a_lookup_finds_its_run_behind_many_later_ones() {
    let (scene, proxy) = unrun().proxied();
    let bridge = scene.run("bridge");
    apply_unanswered(&scene, &proxy, &bridge, 1);
    bridge.kill();
    for _ in 0..30 {
        scene.temporal.start_with(UNRUN, "weir", "g0", &[], |request| {
            request.set_workflow_id_conflict_policy(TerminateExisting)
        });
    }
    wait_until("every run is listed", || scene.temporal.list().len() == 31);
    proxy.set(Mode::Pass);
    let bridge = scene.run("bridge");
    scene.wait_for_commit();
    assert_eq!(signalled_items(&scene), scene.sent_count());
    bridge.wait_for_metric("records_skipped_total", "already_delivered", 1);
}

#[test]
fn the_mirror_asks_for_less_where_a_full_page_times_out() {
    let (scene, _gateway) = publishers().behind_gateway("--longest-page=100");
    let (_worker, _mirror) = (scene.python_worker(), scene.run("mirror"));
    start(&scene, "w", json!({"events": 2}));
    assert_eq!(numbers(scene.output().until_count(2), "w"), [0, 1]);
}
