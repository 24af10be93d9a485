//! What `weir status` and `weir flush` say.

use crate::support::*;

#[test]
fn a_busy_worker_is_not_reported_as_absent() {
    // Temporal soon forgets a worker that does not poll, as one with no free slot does not.
    let temporal = TemporalServer::start(false, &["matching.PollerHistoryTTL=\"2s\""]);
    let scene = Scene::on(Kafka::shared(), temporal, 1);
    let status = |id: &str| scene.cli(&["status", "--workflow-id", id]).ok();
    let worker = scene.python_worker_with(|command| _ = command.env("ACTIVITY_SLOTS", "1"));
    scene.temporal.start("Busy", "python", "first", &[json!(scene.file("busy", ""))]);
    worker.wait_for_log("busy");
    scene.temporal.start("Busy", "python", "second", &[json!("absent")]);
    wait_until("Temporal has forgotten the worker", || status("second").contains("outlast waits"));
    assert!(!status("first").contains("outlast"), "{}", status("first"));
}

#[test]
fn a_task_that_waits_for_a_slow_worker_does_not_make_it_absent() {
    let scene = Scene::new(1);
    let worker = scene.python_worker();
    scene.temporal.start("Taker", "python", "first", &[json!("g"), json!(9)]);
    wait_until("the worker has polled", || scene.temporal.describe("first").unwrap().history_length > 2);
    worker.signal(libc::SIGSTOP);
    // Its open polls take the first of these.
    let ids = Vec::from_iter((0..12).map(|number| format!("later-{number}")));
    ids.iter().for_each(|id| scene.temporal.start("Taker", "python", id, &[json!("g"), json!(9)]));
    let shown = wait_for("the last one's wait is a problem", || {
        Some(scene.cli(&["status", "--workflow-id", &ids[11]]).ok()).filter(|it| it.contains("task queue"))
    });
    assert_has(&shown, &["the workers of the task queue python are busy"]);
    assert!(!shown.contains("no worker"), "{shown}");
}

#[test]
fn flush_says_flushed_only_where_something_was_pending() {
    let scene = Scene::new(1).route(json!({"accumulator": {"inactivity": "1h", "lifetime": "entity"}}));
    let _bridge = scene.run("bridge");
    scene.send(2, 6);
    scene.wait_for_commit();
    let unanswered = scene.cli(&["flush", "g1"]).ok();
    assert!(!unanswered.contains("flushed"), "{unanswered}");
    assert_has(&unanswered, &["no worker polls the task queue weir"]);
    let _worker = scene.run("worker");
    wait_until("the worker answers", || scene.cli(&["status", "g0"]).ok().contains("3 pending"));
    assert_eq!(scene.cli(&["flush", "g0"]).ok(), "accumulator-g0: flushed 3 items\n");
    assert_eq!(scene.cli(&["flush", "g0"]).ok(), "accumulator-g0: nothing was pending\n");
    let line = json_lines(&scene.cli(&["flush", "g0", "--json"]).ok()).remove(0);
    assert_eq!(line, json!({"workflow_id": "accumulator-g0", "flushed": false, "pending": 0}));
}

#[test]
fn with_no_group_it_shows_all_replicas_and_what_is_wrong_first_through_a_crash() {
    let (activity, listen) =
        (json!({"name": "record", "task_queue": "python"}), format!("127.0.0.1:{}", free_port()));
    let scene = Scene::new(2).route(json!({"accumulator": {"activity": activity}}));
    let overview = |scene: &Scene, more: &[&str]| {
        json_lines(&scene.cli(&[&["status", "--json"], more].concat()).ok()).remove(0)
    };
    let causes = |overview: &Value| {
        Vec::from_iter(
            overview["concerns"]
                .as_array()
                .unwrap()
                .iter()
                .map(|it| it["cause"].as_str().unwrap().to_owned()),
        )
    };
    scene.send(4, 20);
    let unstarted = overview(&scene, &[]);
    assert_eq!(causes(&unstarted), ["no_worker", "no_worker", "no_replica", "no_replica"]);
    assert_eq!([&unstarted["ok"], &unstarted["routes"][0]["lag"]], [&json!(false), &json!(20)]);

    let first = scene.run("bridge,worker,mirror");
    let scene = scene.with(json!({"http": {"listen": listen}}));
    let (second, _worker) = (scene.run("bridge,worker,mirror"), scene.python_worker());
    let both = format!("{},{}", first.url(), second.url());
    let whole = wait_for("all is well on two replicas", || {
        let whole = overview(&scene, &["--page", &both]);
        let owned = |kind: &str| [0, 1].map(|index| whole[kind][0]["replicas"][index]["partitions"] == 1);
        let is_shared = [owned("routes"), owned("mirrors")] == [[true; 2]; 2];
        let workers = whole["task_queues"]
            .as_array()?
            .iter()
            .map(|it| json!([it["name"], it["workers"].as_array().map(Vec::len)]));
        let has_workers = Value::from_iter(workers) == json!([["python", 1], ["weir", 2]]);
        (is_shared && has_workers && whole["routes"][0]["lag"] == 0 && causes(&whole).is_empty())
            .then_some(whole)
    });
    assert_eq!([&whole["ok"], &whole["hosts"][0]["replicas"]], [&json!(true), &json!(2)]);
    assert_has(&scene.cli(&["status", "--namespace", "other"]).fails(2), &["name a group"]);

    // Only its page, at `http.listen`, tells what is wrong inside a replica.
    scene.file("weir.yaml", "routes: broken");
    second.reload("refused");
    let screen = scene.cli(&["status"]).ok();
    assert!(
        screen.starts_with("problem  reload: the file was not reloaded") && screen.lines().count() <= 24,
        "{screen}"
    );
    assert_has(&screen, &["ROUTE ", "MIRROR ", "TASK QUEUE ", &listen, "Name them with --page"]);

    second.kill();
    let after = wait_for("one replica has all partitions", || {
        Some(overview(&scene, &["--page", &both]))
            .filter(|it| it["routes"][0]["replicas"][0]["partitions"] == 2)
    });
    assert_eq!((&after["ok"], &*causes(&after)[0]), (&json!(false), "no_answer"));
    first.kill();
    let scene = scene.with(json!({"routes": {"lost": {"topics": ["absent"], "namespace": "absent"}}}));
    let screen = wait_for("no replica is left", || {
        Some(scene.cli(&["status"]).ok()).filter(|it| it.contains("no replica runs it"))
    });
    assert_has(
        &screen,
        &["route/lost: the topic absent does not exist", "namespace/absent: cannot use Temporal"],
    );
    assert!(!scene.cli(&["status", "--route", &scene.name]).ok().contains("absent"));
}
