//! Promise 9: a change of configuration loses and repeats nothing.

use std::ops::Range;
use std::sync::LazyLock;

use super::crashes::signalled_items;
use crate::support::checker::*;
use crate::support::*;

/// The log's time passes this much in a step. A window closes three steps after its last record, and never by the wall clock.
const STEP_MILLIS: i64 = 5 * 60_000;

pub fn on_log_clock(scene: Scene) -> Scene {
    scene.kafka.set_topic(&scene.name, "retention.ms", "-1");
    let accumulator = json!({"clock": "log", "inactivity": "10m", "max_wait": "10h"});
    scene.route(json!({"accumulator": accumulator, "exclude": {"value.group": "tick"}}))
}

pub fn time_of(step: usize) -> Option<i64> {
    static FIRST: LazyLock<i64> =
        LazyLock::new(|| chrono::Utc::now().timestamp_millis() - 100_000 * STEP_MILLIS);
    Some(*FIRST + step as i64 * STEP_MILLIS)
}

pub fn produce_at(scene: &Scene, step: usize, groups: impl IntoIterator<Item = String>) {
    scene.produce(
        scene.events_of(groups).into_iter().map(|event| Outgoing { timestamp: time_of(step), ..event }),
    );
}

/// Ten records a step: of two groups whose windows stay open, and of orders that last two steps.
pub fn produce_steps(scene: &Scene, steps: Range<usize>) {
    for step in steps {
        let orders = (0..8).map(|index| format!("order{}", step + index % 2));
        produce_at(scene, step, orders.chain(["steady".into(), "constant".into()]));
    }
}

/// Moves the log's clock past every window that was open at this step.
pub fn end_windows(scene: &Scene, step: usize) {
    let tick = |partition| Outgoing {
        partition: Some(partition),
        timestamp: time_of(step + 5),
        ..scene.event("tick", 0)
    };
    scene.produce((0..scene.partitions).map(tick));
}

fn has_workflow(runs: &[Run], start: &str) -> bool {
    runs.iter().any(|run| run.workflow_id.starts_with(start))
}

fn changes_with_open_windows(patch: Value, end: fn(Process)) {
    changes_from(json!({}), patch, end);
}

fn changes_from(before: Value, patch: Value, end: fn(Process)) {
    let scene = on_log_clock(Scene::new(1)).route(before);
    let (_others, old) = (scene.run("worker,mirror"), scene.run("bridge"));
    produce_steps(&scene, 0..10);
    scene.items(40);
    end(old);
    let new = scene.run_changed(&patch, "bridge");
    produce_steps(&scene, 10..20);
    end_windows(&scene, 20);
    check_each_once(&scene);
    wait_until("the earlier rules have ended", || {
        scene.kafka.commit_note(&scene.group(), &scene.name)["earlier"].is_null()
    });
    produce_steps(&scene, 30..31);
    end_windows(&scene, 31);
    let runs = check_each_once(&scene);
    assert!(has_workflow(&runs, "accumulator-order10") && has_workflow(&runs, "accumulator-new-order30"));
    scene.temporal.wait_until_all_closed();
    assert!(!new.log().contains("ERROR"), "{}", new.log());
}

#[test]
fn a_new_workflow_id_after_a_clean_stop_takes_each_record_once() {
    changes_with_open_windows(json!({"workflow": {"id": "accumulator-new-{group}"}}), Process::stop);
}

#[test]
fn a_new_group_key_after_a_crash_takes_each_record_once() {
    changes_with_open_windows(json!({"group_key": "new-{value.group}"}), Process::kill);
}

#[test]
fn a_changed_expression_after_a_crash_takes_each_record_once() {
    let before =
        json!({"let": {"group": "value.group"}, "group_key": "let.group", "filter": "size(group) > 0"});
    changes_from(before, json!({"let": {"group": "'new-' + value.group"}}), Process::kill);
}

#[test]
fn a_new_clock_and_filter_leave_no_window_open() {
    let accumulator = json!({"clock": "arrival", "inactivity": "1s"});
    let patch = json!({"group_key": "new-{value.group}", "accumulator": accumulator, "exclude": {"value.group": ["tick", "x"]}});
    changes_with_open_windows(patch, Process::kill);
}

#[test]
fn both_files_run_at_once_in_a_rollout_and_its_rollback() {
    let (scene, proxy) = on_log_clock(Scene::new(4)).proxied();
    let patch = json!({"workflow": {"id": "new-{group}"}});
    let (_others, old) = (scene.run("worker,mirror"), scene.run("bridge"));
    produce_steps(&scene, 0..15);
    old.wait_for_delivered(30);
    let new = scene.run_changed(&patch, "bridge");
    new.wait_for_metric("partitions", "", 2);
    produce_steps(&scene, 15..30);
    new.wait_for_delivered(1);
    old.stop();
    new.wait_for_metric("partitions", "", 4);
    let read = new.metric("records_total", "");
    proxy.set(Mode::DropAnswers);
    produce_steps(&scene, 30..45);
    new.wait_for_metric("records_total", "", read + 150);
    let old_again = scene.run("bridge");
    new.kill();
    proxy.set(Mode::Pass);
    old_again.wait_for_metric("partitions", "", 4);
    produce_steps(&scene, 45..50);
    end_windows(&scene, 50);
    assert!(has_workflow(&check_each_once(&scene), "new-order35"));
    scene.temporal.wait_until_all_closed();
}

#[test]
fn a_partition_whose_rules_were_never_stored_is_held_until_they_are() {
    let scene =
        Scene::new(1).route(json!({"workflow": {"type": "NobodyRunsThis"}, "guard": {"max_events": 10}}));
    let released =
        Process::start(&mut scene.command_of(latest_released_weir(), &["run", "--role", "bridge"]));
    wait_until("the note names a stuck group", || {
        scene.send(1, 1);
        scene.produce(scene.events_of([format!("other{}", scene.sent_count())]));
        scene.kafka.commit_note(&scene.group(), &scene.name)["ahead"].is_object()
    });
    released.kill();
    let patch = json!({"workflow": {"id": "new-{group}"}, "guard": {"max_events": 9000}});
    let held = scene.run_changed(&patch, "bridge");
    held.wait_for_metric("problem", "rules", 1);
    assert_has(&held.log(), &["Run this release with the earlier configuration"]);
    held.wait_for_metric("lag_records", "", scene.sent_count() as i64 - scene.committed());
    held.stop();
    let unchanged = scene.run("bridge");
    wait_until("the note names its rules", || {
        scene.kafka.commit_note(&scene.group(), &scene.name)["rules"].is_string()
    });
    unchanged.stop();
    let _changed = scene.run_changed(&patch, "bridge");
    scene.send(1, 5);
    check_histories(&scene);
    assert_eq!(signalled_items(&scene), scene.sent_count());
}

#[test]
fn a_clean_restart_with_many_open_windows_writes_no_dead_letter_twice() {
    let scene = on_log_clock(Scene::new(1));
    let windows = setting("OPEN_WINDOWS", 200) as usize;
    for round in 0..20 {
        produce_at(&scene, 0, (0..windows / 20).map(|index| format!("g{round}-{index}")));
        scene.produce([Outgoing { timestamp: time_of(0), ..Outgoing::of("not JSON") }]);
    }
    let first = scene.run("bridge");
    first.wait_for_metric("dead_letters_total", "", 20);
    first.stop();
    let _second = scene.run("bridge");
    end_windows(&scene, 0);
    scene.wait_for_commit();
    assert_eq!(scene.dead_letters().until_end().len(), 20);
}

#[test]
fn the_open_windows_of_a_recreated_topic_are_delivered_or_counted_as_lost() {
    let scene = on_log_clock(Scene::new(1));
    let open_windows = |bridge: &Process, step| {
        let read = bridge.metric("records_total", "");
        produce_at(&scene, step, (0..500).map(|index| format!("g{step}-{}", index % 10)));
        bridge.wait_for_metric("records_total", "", read + 500);
    };
    let (_others, bridge) = (scene.run("worker,mirror"), scene.run("bridge"));
    open_windows(&bridge, 0);
    scene.recreate_topic();
    scene.items(500);
    assert_eq!(bridge.metric("records_lost_total", ""), 0);

    scene.kafka.set_topic(&scene.name, "retention.ms", "-1");
    open_windows(&bridge, 1);
    wait_until("the note says what was read", || {
        let note = scene.kafka.commit_note(&scene.group(), &scene.name);
        note["offset"] == 0 && note["read"] == 500
    });
    let note = scene.kafka.commit_note(&scene.group(), &scene.name);
    bridge.kill();
    scene.recreate_topic();
    // Kafka deletes a topic's offsets with it, but a restored or mirrored group has them.
    scene.kafka.commit(&scene.group(), &scene.name, 0, &note.to_string());
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("records_lost_total", "", 500);
    assert_has(&bridge.log(), &["RECORDS LOST", "up to 500"]);
}

#[test]
fn a_renamed_route_says_so_before_it_reads_its_topic_again() {
    let mut scene = Scene::new(1);
    scene.send(1, 5);
    let bridge = scene.run("bridge");
    scene.wait_for_commit();
    bridge.stop();
    let (old_group, new_name) = (scene.group(), format!("{}-renamed", scene.name));
    scene.config["routes"] = json!({&new_name: scene.config["routes"][&scene.name]});
    let words = ["deliver the whole topic again", &format!("consumer_group: {old_group}")];
    assert_has(&scene.cli(&["check"]).ok(), &words);
    let renamed = scene.run("bridge");
    renamed.wait_for_metric("warning", "renamed", 1);
    assert_has(&renamed.log(), &words);
    scene.config["routes"][&new_name]["consumer_group"] = json!(old_group);
    assert!(!scene.cli(&["check"]).ok().contains(words[0]));
}

#[test]
fn exclude_gives_up_more_stuck_groups_than_a_note_names_also_inside_split_records() {
    let refused =
        json!({"when": {"value.kind": "stuck"}, "workflow": {"search_attributes": {"Unknown": "x"}}});
    let scene = Scene::new(1).route(json!({"split": "value", "cases": [refused, {}]}));
    let record = |id: usize| {
        let events =
            json!([{"group": format!("stuck{id}"), "id": id, "kind": "stuck"}, {"group": "well", "id": id}]);
        Outgoing::of(events.to_string())
    };
    scene.produce((0..80).map(record));
    let first = scene.run("bridge");
    wait_until("the note names stuck groups", || {
        scene.kafka.commit_note(&scene.group(), &scene.name)["ahead"].is_object()
    });
    first.stop();
    let _second = scene.run_changed(&json!({"exclude": {"value.kind": "stuck"}}), "bridge");
    scene.wait_for_commit();
    assert_eq!(signalled_items(&scene), 80);
}
