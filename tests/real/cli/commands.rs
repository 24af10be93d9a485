//! The operator's commands.

use crate::support::*;

#[test]
fn a_command_reads_weir_yaml_by_default() {
    let folder = tempfile::tempdir().unwrap();
    let check = || finish(weir().args(["check", "--offline"]).current_dir(&folder));
    assert_has(&check().fails(2), &["weir.yaml", "cannot be read"]);
    std::fs::write(folder.path().join("weir.yaml"), "routes: {r: {topics: t}}").unwrap();
    assert_has(&check().ok(), &["weir.yaml is valid"]);
}

#[test]
fn every_command_has_examples_and_a_bad_one_exits_with_2() {
    for command in [
        "run",
        "demo",
        "check",
        "peek",
        "test",
        "status",
        "flush",
        "tail",
        "dlq",
        "dlq list",
        "dlq replay",
        "schema",
        "completions",
    ] {
        assert_has(
            &finish(weir().args(command.split(' ')).arg("--help")).ok(),
            &["Examples:", &format!("weir {command}")],
        );
    }
    assert_has(&finish(weir().args(["completions", "bash"])).ok(), &["--dry-run"]);
    finish(weir().arg("rnu")).fails(2);
    assert_has(
        &finish(weir().args(["run", "-c", "absent.yaml"])).fails(2),
        &["absent.yaml", "cannot be read"],
    );
}

#[test]
fn a_broken_temporal_profile_is_not_quoted() {
    let scene = Scene::new(1);
    let profile = scene.file("temporal.toml", "[profile.default]\napi_key = \"hunter2\n");
    let error = finish(scene.command(&["run"]).env("TEMPORAL_CONFIG_FILE", profile)).fails(2);
    assert!(error.contains("line 2") && !error.contains("hunter2"), "{error}");
}

#[test]
fn check_reports_every_problem_at_once_with_its_mend() {
    let scene = Scene::new(1);
    assert_has(
        &scene.cli(&["check"]).ok(),
        &["Kafka answers", "has 1 partition\n", "no poller for workflows"],
    );
    let looped = json!({"topics": ["absent", format!("{}.out", scene.name)], "accumulator": {"activity": {"name": "bill", "task_queue": "billing"}}});
    let scene = scene.with(json!({"routes": {"second": looped}}));
    let problems = [
        "could share a workflow ID",
        "feeds its own input",
        "the topic absent does not exist; create it",
        "billing has no poller for activities; start your worker",
    ];
    assert_has(&scene.cli(&["check"]).fails(2), &problems);
    let offline = json_lines(&scene.cli(&["check", "--offline", "--json"]).stdout).remove(0);
    let levels: Vec<_> = offline["findings"].as_array().unwrap().iter().map(|it| &it["level"]).collect();
    assert_eq!(offline["ok"], false);
    // Each route's clock draws a warning.
    assert_eq!(levels, ["problem", "problem", "warning", "warning"]);
}

#[test]
fn peek_shows_keys_and_commits_and_signals_nothing() {
    let scene = Scene::new(1);
    scene.send(2, 5);
    scene.produce([Outgoing::of("{\"Group\":\"\\u001b[2J\"}")]);
    let lines = json_lines(&scene.cli(&["peek", "--json", "-n", "2"]).ok());
    assert_eq!(
        lines
            .iter()
            .map(|line| [&line["group"], &line["item_key"], &line["workflow_id"]])
            .collect::<Vec<_>>(),
        [["g0", "0", "accumulator-g0"], ["g1", "1", "accumulator-g1"]]
    );
    assert_has(&scene.cli(&["peek", "--latest", "-n", "1"]).ok(), &["@5", "dead letter", "value.Group"]);
    let file = scene.file(
        "orders.json",
        "\u{feff}{\r\n \"group\": \"\\u001b\",\r\n \"id\": 1.0\r\n}\r\n{\"group\": 7, \"id\": 2}",
    );
    let shown = scene.cli(&["peek", "--file", file.to_str().unwrap()]).ok();
    assert_has(&shown, &[r#"item "1""#, r#"workflow "accumulator-7""#]);
    assert!(!shown.contains('\u{1b}'));
    assert_eq!((scene.committed(), scene.temporal.list().len()), (0, 0));
}

#[test]
fn status_flush_and_tail_serve_one_group() {
    let scene = Scene::new(1).route(json!({"accumulator": {"inactivity": "1h"}}));
    assert_has(&scene.cli(&["status", "g0"]).fails(1), &["there is no workflow accumulator-g0"]);
    let (_bridge, tail) = (
        scene.run("bridge"),
        Process::start(&mut scene.command(&["tail", "g0", "--json", "--topic", "batches"])),
    );
    scene.send(1, 4);
    scene.wait_for_commit();
    assert_has(&scene.cli(&["status", "g0"]).ok(), &["running", "no worker polls the task queue weir"]);
    let _worker = scene.run("worker");
    wait_until("the worker answers", || scene.cli(&["status", "g0"]).ok().contains("4 pending"));
    assert_has(&scene.cli(&["flush", "g0"]).ok(), &["flushed"]);
    let events = json_lines(&tail.wait().ok());
    assert_eq!((events.len(), &events[0]["data"]["reason"]), (1, &json!("flush")));
    let status =
        json_lines(&scene.cli(&["status", "--workflow-id", "accumulator-g0", "--json"]).ok()).remove(0);
    assert_eq!((&status["state"], &status["status"]["handed_on"]), (&json!("completed"), &json!(4)));
}

#[test]
fn dead_letters_are_listed_and_a_replay_can_be_killed_and_run_again() {
    let route = json!({"group_key": "value.wrong", "item_key": null, "signal": {"max_bytes": "1KiB"}, "workflow": {"type": "NobodyRunsThis"}});
    let scene = Scene::new(1).route(route);
    scene.send(2, 80);
    scene.produce([Outgoing::of([0xff, 0xfd])]);
    let bridge = scene.run("bridge");
    scene.wait_for_commit();
    bridge.stop();
    let listed = json_lines(&scene.cli(&["dlq", "list", "--json"]).ok());
    assert_eq!(
        (listed.len(), &listed[0]["cause"], &listed[80]["value_base64"]),
        (81, &json!("no_group_key"), &json!("//0="))
    );
    let scene = scene.route(json!({"group_key": "value.group"}));
    assert_has(
        &scene.cli(&["dlq", "replay", "--dry-run"]).ok(),
        &["80 would be delivered and 1 refused again"],
    );
    assert!(scene.temporal.list().is_empty());
    let interrupted = Process::start(&mut scene.command(&["dlq", "replay"]));
    wait_until("the replay is under way", || {
        scene.temporal.describe("accumulator-g0").is_some_and(|info| info.history_length > 3)
    });
    interrupted.kill();
    scene.cli(&["dlq", "replay"]).ok();
    checker::check_histories(&scene);
    // The kill may have come between writing the bad one again and committing past it.
    let left = json_lines(&scene.cli(&["dlq", "list", "--json"]).ok());
    assert!(!left.is_empty() && left.iter().all(|letter| letter["offset"] == 80), "{left:?}");
}

#[test]
fn properties_that_pass_check_work_in_every_client_and_others_are_refused_at_once() {
    let raised = json!({"message.max.bytes": 8_388_608, "message.timeout.ms": 60_000});
    let scene = Scene::new(1).with(json!({"kafka": {"properties": raised}}));
    scene.cli(&["check"]).ok();
    scene.send(2, 10);
    let _weir = scene.run_all();
    checker::check(&scene);
    let scene = scene.with(json!({"kafka": {"properties": {"receive.message.max.bytes": 1000}}}));
    for command in [&["check", "--offline"][..], &["run"]] {
        assert_has(
            &scene.cli(command).fails(2),
            &["`receive.message.max.bytes` must be >= `fetch.max.bytes`"],
        );
    }
}
