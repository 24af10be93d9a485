//! SIGHUP, and routes that cannot run beside others that can.

use rdkafka::consumer::{BaseConsumer, Consumer};

use crate::support::checker::*;
use crate::support::*;

/// A route of its own topic, whose workflows are in the scene's namespace unless `patch` says otherwise.
fn side_route(name: &str, patch: Value) -> Value {
    let mut route =
        json!({"topics": [name], "group_key": "value.group", "accumulator": {"inactivity": "1s"}});
    route["workflow"] = json!({"id": format!("{name}-{{group}}")});
    route.as_object_mut().unwrap().extend(patch.as_object().unwrap().clone());
    route
}

fn names(status: &Value, kind: &str) -> Vec<String> {
    status[kind].as_object().unwrap().keys().cloned().collect()
}

#[test]
fn two_replicas_reload_a_changed_route_under_load_and_through_a_crash() {
    let scene = Scene::new(4);
    let roles = "bridge,worker,mirror";
    let [first, second] = [scene.run(roles), scene.run(roles)].map(Process::ready);
    wait_until("both have partitions", || {
        [&first, &second].iter().all(|it| it.metric("partitions", "") == 2)
    });
    let change_id = |id: &str| scene.rewrite(&json!({"routes": {&scene.name: {"workflow": {"id": id}}}}));
    let has_runs =
        |start: &str| (0..8).all(|group| scene.temporal.describe(&format!("{start}g{group}")).is_some());
    scene.under_load(8, 100, || {
        second.wait_for_delivered(50);
        change_id("second-{group}");
        first.reload("applied");
        scene.let_pass(200);
        second.reload("applied");
        wait_until("every group has the second ID", || has_runs("second-"));
        change_id("third-{group}");
        first.reload("applied");
        second.reload("applied");
        second.kill();
        wait_until("every group has the third ID", || has_runs("third-"));
    });
    check_each_once(&scene);
    assert_has(&first.log(), &[&format!(r#""added":"","changed":"route/{}","removed":"""#, scene.name)]);
    first.stop();
}

#[test]
fn routes_and_mirrors_come_and_go_and_a_broken_file_changes_nothing() {
    let scene = Scene::new(1);
    let (side, elsewhere) =
        (format!("{}-side", scene.name), scene.temporal.server.namespace(&format!("{}-side", scene.name)));
    elsewhere.register();
    scene.kafka.create_topic(&side, 1, &[]);
    let weir = scene.run_all();
    scene.send(2, 10);
    scene.wait_for_commit();

    for broken in ["routes: {r: {topcs: t}}", "", "kafka: {properties: {sasl.password=hunter2}}"] {
        scene.file("weir.yaml", broken);
        weir.reload("refused");
    }
    assert_eq!(weir.log().matches("the file was not reloaded").count(), 3);
    assert_has(&weir.log(), &["topcs"]);
    assert_eq!((weir.metric("problem", "bad_file"), weir.get("/readyz").0), (1, 200));
    assert_eq!(weir.status()["problems"][0]["cause"], "bad_file");
    assert!(!(weir.log() + &weir.get("/status.json").1).contains("hunter2"));

    let activity = json!({"name": "refuse_first_item", "task_queue": "python", "retry": {"max_attempts": 1}});
    let route = json!({"namespace": side, "accumulator": {"inactivity": "1s", "activity": activity}});
    let mirror = json!({"namespace": side, "query": "WorkflowType = 'weir.Accumulator'", "topic": format!("{side}.out"), "checkpoint_partitions": 1});
    let absent = format!("{side}-absent");
    let routes = json!({&side: side_route(&side, route), &absent: side_route(&absent, json!({}))});
    scene.rewrite(&json!({"routes": routes, "mirrors": {&side: mirror}, "http": {"listen": "127.0.0.1:1"}}));
    weir.reload("applied");
    let _side_worker = Process::start(elsewhere.aim(&mut python("tests/python/worker.py")));
    scene.kafka.produce(&side, [scene.event("g", 0)]);
    // The worker has the new route's task queue, and knows where its failed batches go.
    scene.kafka.tap(&format!("weir.{side}.dlq")).until_count(1);
    scene.kafka.tap(&format!("{side}.out")).until_count(1);
    weir.wait_for_metric("problem", "topic_missing", 1);
    assert_eq!((weir.metric("problem", "bad_file"), weir.get("/readyz").0), (0, 200));
    assert_has(&weir.status()["warnings"].to_string(), &["http.listen needs a restart"]);

    scene.rewrite(&json!({}));
    weir.reload("applied");
    wait_until("nothing is left of them", || !weir.get("/status.json").1.contains(&side));
    let (status, own) = (weir.status(), vec![scene.name.clone()]);
    assert_eq!([names(&status, "routes"), names(&status, "mirrors")], [own.clone(), own]);
    assert_eq!([&status["problems"], &status["warnings"], &status["unready"]], [&json!([]); 3]);
    assert!(!weir.get("/metrics").1.contains(&format!("weir_partitions{{route=\"{side}")));
    scene.send(2, 10);
    check(&scene);
    let is_takeover = |line: &&Value| line["message"] == "reading" && line["route"] == scene.name;
    assert_eq!(
        json_lines(&weir.log()).iter().filter(is_takeover).count(),
        1,
        "the unchanged route started again"
    );
    weir.stop();
}

#[test]
fn an_unchanged_route_gives_up_buffer_to_routes_that_are_added() {
    let (scene, proxy) = Scene::new(1).padded(10_000).with(json!({"buffer": "4MiB"})).proxied();
    let bridge = scene.run("bridge").ready();
    let side = |number| format!("{}-{number}", scene.name);
    let routes = (0..3).map(|number| (side(number), side_route(&side(number), json!({}))));
    scene.rewrite(&json!({"routes": Value::Object(routes.collect())}));
    bridge.reload("applied");
    bridge.wait_for_metric("problem", "topic_missing", 3);
    proxy.set(Mode::Away);
    scene.send(300, 600);
    let held = || bridge.metric("buffer_bytes", &format!("\"{}\"", scene.name));
    bridge.wait_for_metric("oldest_undelivered_seconds", "", 3);
    assert!((1..5 << 18).contains(&held()), "{} bytes", held());
    scene.rewrite(&json!({}));
    bridge.reload("applied");
    wait_until("it has the whole buffer again", || held() > 2 << 20);
}

#[test]
fn routes_that_cannot_run_leave_the_others_running_and_start_once_they_can() {
    let scene = Scene::new(1);
    let [no_topic, no_namespace] = ["topic", "namespace"].map(|end| format!("{}-no-{end}", scene.name));
    let late = scene.temporal.server.namespace(&no_namespace);
    scene.kafka.create_topic(&no_namespace, 1, &[]);
    scene.kafka.produce(&no_namespace, [scene.event("g", 0)]);
    let routes = json!({
        &no_topic: side_route(&no_topic, json!({})),
        &no_namespace: side_route(&no_namespace, json!({"namespace": no_namespace})),
    });
    let scene = scene.with(json!({"routes": routes}));
    let weir = scene.run_all();
    scene.send(2, 10);
    check(&scene);
    let problems = weir.status()["problems"].to_string();
    assert_has(
        &problems,
        &["topic_missing", &format!("waiting for the namespace {no_namespace}: route/{no_namespace}")],
    );

    late.register();
    scene.kafka.create_topic(&no_topic, 1, &[]);
    scene.kafka.produce(&no_topic, [scene.event("g", 0)]);
    wait_for("the route with the late topic runs", || scene.temporal.describe(&format!("{no_topic}-g")));
    wait_until("the late namespace's accumulator has had its worker", || {
        late.describe(&format!("{no_namespace}-g")).is_some_and(|run| run.close_time.is_some())
    });
    wait_until("no problem is left", || weir.metric("problem", "") == 0);
}

#[test]
fn a_route_whose_consumer_fails_for_good_starts_again_and_does_not_end_the_process() {
    let scene = Scene::new(1).with(json!({"kafka": {"properties": {"group.instance.id": "same"}}}));
    let mut weir = scene.run_all();
    let properties = [
        ("group.id", &*scene.group()),
        ("group.instance.id", "same"),
        ("partition.assignment.strategy", "cooperative-sticky"),
    ];
    let usurper: BaseConsumer = scene.kafka.client(&properties).create().unwrap();
    usurper.subscribe(&[&scene.name]).unwrap();
    wait_until("the route has been fenced", || {
        usurper.poll(std::time::Duration::ZERO);
        assert!(weir.is_running());
        weir.log().contains("will start again")
    });
    drop(usurper);
    scene.send(2, 10);
    check(&scene);
    wait_until("no problem is left", || weir.metric("problem", "") == 0);
}
