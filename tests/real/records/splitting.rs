//! Records that hold an array of events.

use std::collections::BTreeMap;

use crate::support::*;

fn array(events: impl IntoIterator<Item = Value>) -> Outgoing {
    Outgoing::of(Value::from_iter(events).to_string())
}

/// The IDs that each workflow's history holds, in order.
fn signalled(scene: &Scene) -> BTreeMap<String, Vec<u64>> {
    let mut ids = BTreeMap::<_, Vec<_>>::new();
    for run in scene.temporal.runs() {
        for argument in run.arguments("add-items") {
            let signal: Value = serde_json::from_slice(argument).unwrap();
            let items = signal["items"].as_array().unwrap().iter();
            ids.entry(run.workflow_id.clone())
                .or_default()
                .extend(items.map(|item| item["value"]["id"].as_u64().unwrap()));
        }
    }
    ids
}

#[test]
fn every_event_comes_once_and_in_order_though_a_group_of_each_record_is_set_aside_and_weir_crashes() {
    let route = json!({
        "split": "value", "workflow": {"type": "Unserved", "id": "{group}"},
        "signal": {"max_bytes": "32KiB"}, "guard": {"max_bytes": "64KiB"},
    });
    let scene = Scene::new(1).with(json!({"buffer": "512KiB"})).route(route);
    let event = |id: u64| match id % 4 {
        0 => json!({"group": "stuck", "id": id, "pad": "x".repeat(20_000)}),
        other => json!({"group": format!("g{}", other % 2), "id": id}),
    };
    scene.produce((0..60).map(|record| array((0..4).map(|index| event(4 * record + index)))));
    let of = |remainders: &[u64]| (0..240).filter(|id| remainders.contains(&(id % 4))).collect::<Vec<_>>();
    let weir = scene.run("bridge");
    wait_until("the neighbours have all of theirs", || signalled(&scene).get("g1") == Some(&of(&[1, 3])));
    weir.wait_for_metric("set_aside_groups", "", 1);
    assert!(scene.committed() <= signalled(&scene)["stuck"].len() as i64);
    weir.kill();
    let scene = scene.route(json!({"guard": {"max_bytes": "8MiB"}}));
    let _weir = scene.run("bridge");
    scene.wait_for_commit();
    let expected = [("g0", of(&[2])), ("g1", of(&[1, 3])), ("stuck", of(&[0]))];
    assert_eq!(signalled(&scene), expected.map(|(id, events)| (id.to_owned(), events)).into());
}

#[test]
fn events_with_no_key_are_all_kept_and_one_that_is_bad_refuses_its_whole_record() {
    let scene =
        Scene::new(1).route(json!({"split": "value", "item_key": null, "accumulator": {"clock": "log"}}));
    let event = |id: u32| json!({"group": "A", "id": id});
    scene.produce([
        array([event(1), json!({"id": 2})]),
        array([]),
        array([event(3), event(3)]),
        Outgoing::of(event(4).to_string()),
    ]);
    let _weir = scene.run_all();
    let ids: Value = scene.items(3).into_iter().map(|(_, item)| item["value"]["id"].clone()).collect();
    assert_eq!(ids, json!([3, 3, 4]));
    scene.wait_for_commit();
    let letters = scene.dead_letters().until_end();
    assert_has(
        letters[0].header("__connect.errors.exception.message"),
        &["in the event at value[1]: no group key"],
    );
    let previews = json_lines(&scene.cli(&["peek", "--json"]).ok());
    let seen: Value = previews.iter().map(|it| json!([it["outcome"], it["element"]])).collect();
    assert_eq!(
        seen,
        json!([["dead_letter", null], ["filtered", null], ["deliver", 0], ["deliver", 1], ["deliver", 0]])
    );
}

#[test]
fn each_event_starts_a_workflow() {
    let route =
        json!({"split": "value", "delivery": "start", "workflow": {"type": "Unserved", "id": "job-{item}"}});
    let scene = Scene::new(1).route(route);
    scene.produce([array([1, 2, 1].map(|id| json!({"group": "A", "id": id})))]);
    let weir = scene.run("bridge");
    scene.wait_for_commit();
    assert!(["job-1", "job-2"].iter().all(|id| scene.temporal.describe(id).is_some()));
    weir.wait_for_metric("records_skipped_total", "duplicate", 1);
}

#[test]
fn a_record_whose_starts_temporal_refuses_is_one_dead_letter() {
    let workflow =
        json!({"type": "Unserved", "id": "job-{item}", "search_attributes": {"Total": "{value.total}"}});
    let scene = Scene::new(1).route(json!({"split": "value", "delivery": "start", "workflow": workflow}));
    scene.produce([array([1, 2, 3].map(|id| json!({"group": "A", "id": id, "total": "much"})))]);
    let weir = scene.run("bridge");
    weir.wait_for_metric("held_lanes", "rejected", 3);
    scene.temporal.cli("operator search-attribute create --name Total --type Int");
    scene.wait_for_commit();
    assert_eq!(scene.dead_letters().until_end().len(), 1);
}

#[test]
fn a_share_that_is_held_still_comes_after_a_restart_though_another_of_its_record_was_refused() {
    let case = |group, name: &str| json!({"when": {"value.group": group}, "workflow": {"search_attributes": {name: "{value.total}"}}});
    let cases = [case("refused", "Total"), case("held", "Later")];
    let workflow = json!({"type": "Order", "id": "{group}"});
    let scene = Scene::new(1)
        .route(json!({"split": "value", "delivery": "start", "workflow": workflow, "cases": cases}));
    scene.temporal.cli("operator search-attribute create --name Total --type Int");
    scene
        .produce([array(["refused", "held"].map(|group| json!({"group": group, "id": 1, "total": "much"})))]);
    let first = scene.run("bridge");
    first.wait_for_metric("held_lanes", "rejected", 1);
    scene.dead_letters().until_count(1);
    first.stop();
    scene.temporal.cli("operator search-attribute create --name Later --type Keyword");
    let _second = scene.run("bridge");
    scene.wait_for_commit();
    assert!(scene.temporal.describe("held").is_some());
}
