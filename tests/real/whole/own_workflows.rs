//! Workflows and activities in other languages, the examples among them.

use std::process::Command;

use crate::support::checker::*;
use crate::support::*;

pub fn typescript(script: &str) -> Command {
    let mut command = Command::new(tool("bin/node"));
    command
        .args(["--require", "tsx/cjs"])
        .arg(repository(script))
        .env("NODE_PATH", tool("node/node_modules"));
    command
}

/// Runs weir on an example's own configuration, with a scene's topic.
pub fn run_configuration(scene: &Scene, config: &str, route: &str) -> Process {
    // Tests share a broker, so each needs a consumer group of its own.
    let text = std::fs::read_to_string(repository(config))
        .unwrap()
        .replace(&format!("  {route}:\n"), &format!("  {}:\n", scene.name));
    let mut weir = weir();
    weir.current_dir(repository("")).args(["run", "-c"]).arg(scene.file("example.yaml", text)).envs([
        ("KAFKA_BROKERS", &*scene.kafka.brokers),
        ("TOPIC", &scene.name),
        ("LISTEN", "127.0.0.1:0"),
    ]);
    Process::start(scene.temporal.aim(&mut weir))
}

/// The same with the example's worker. Returns the two lines that it prints.
fn run_example(scene: &Scene, config: &str, route: &str, mut worker: Command) -> Vec<Value> {
    let (_weir, worker) =
        (run_configuration(scene, config, route), Process::start(scene.temporal.aim(&mut worker)));
    scene.wait_for_commit();
    wait_until("both orders are done", || json_lines(&worker.stdout()).len() >= 2);
    scene.temporal.wait_until_all_closed();
    json_lines(&worker.stdout())
}

/// Two orders, one line of which is resent.
fn bills_two_orders(config: &str, route: &str, worker: Command) {
    let scene = Scene::new(1);
    let line = |(order, item, quantity)| {
        Outgoing::of(json!({"order_id": order, "item_id": item, "quantity": quantity}).to_string())
    };
    scene.produce([("A", 1, 2), ("B", 1, 5), ("A", 2, 3), ("A", 1, 2)].map(line));
    let mut bills: Vec<_> = run_example(&scene, config, route, worker)
        .iter()
        .map(|bill| format!("{} {} {}", bill["order"], bill["lines"], bill["quantity"]))
        .collect();
    bills.sort();
    assert_eq!(bills, [r#""A" 2 5"#, r#""B" 1 5"#]);
}

#[test]
fn the_python_activity_example_works() {
    bills_two_orders("examples/orders.yaml", "orders", python("examples/python/activity.py"));
}

#[test]
fn the_typescript_activity_example_works() {
    bills_two_orders("examples/orders.yaml", "orders", typescript("examples/typescript/worker.ts"));
}

#[test]
fn the_python_accumulator_example_works() {
    bills_two_orders("examples/python/weir.yaml", "own-orders", python("examples/python/accumulator.py"));
}

#[test]
fn the_life_cycle_example_works() {
    let scene = Scene::new(1);
    let events = [
        json!({"order_id": "A", "type": "created", "total": 30}),
        json!({"order_id": "B", "type": "created", "total": 5}),
        json!({"order_id": "A", "type": "paid", "amount": 10}),
        json!({"order_id": "A", "type": "created", "total": 30}),
        json!({"order_id": "B", "type": "shipped", "carrier": "post"}),
        json!({"order_id": "A", "type": "paid", "amount": 20}),
        json!({"order_id": "A", "type": "shipped", "carrier": "van"}),
        json!({"order_id": "B", "type": "paid", "amount": 5}),
    ];
    scene.produce(events.map(|event| Outgoing::of(event.to_string())));
    let worker = python("examples/life-cycle/order.py");
    let mut notices = run_example(&scene, "examples/life-cycle/weir.yaml", "order-events", worker);
    notices.sort_by_key(|notice| notice["order"].to_string());
    assert_eq!(
        notices,
        [
            json!({"order": "A", "paid": 30, "carrier": "van"}),
            json!({"order": "B", "paid": 5, "carrier": "post"})
        ]
    );
}

#[test]
fn format_item_sends_each_value_alone_at_the_rate() {
    let scene = Scene::new(1)
        .route(json!({"workflow": {"type": "NobodyRunsThis"}, "signal": {"format": "item", "name": "one"}}));
    scene.send(1, 12);
    let _bridge = scene.run("bridge");
    scene.wait_for_commit();
    let run = wait_for("the run is listed", || scene.temporal.runs().pop());
    assert_eq!(
        run.arguments("one"),
        (0..12).map(|number| scene.event("g0", number).value.unwrap()).collect::<Vec<_>>()
    );
    assert_eq!(run.input().iter().map(|argument| argument.data.as_slice()).collect::<Vec<_>>(), [b"\"g0\""]);
    check_rate(&run.workflow_id, run.signals().map(|(time, _)| time).collect());
}

#[test]
fn format_stream_publishes_each_record_once_through_a_crash() {
    let workflow = json!({"type": "Publisher", "task_queue": "python", "args": [{"end": "wait"}]});
    let scene = Scene::new(2)
        .spread()
        .route(json!({"workflow": workflow, "signal": {"format": "stream", "stream_topic": "orders"}}));
    let scene = scene.mirror(json!({"query": "WorkflowType = 'Publisher'"}));
    let (_worker, _mirror, bridge) = (scene.python_worker(), scene.run("mirror"), scene.run("bridge"));
    scene.under_load(3, 100, || {
        bridge.wait_for_metric("items_total", "", 200);
        bridge.kill();
    });
    let _bridge = scene.run("bridge");
    scene.wait_for_commit();
    let heads: u64 = (0..3)
        .map(|group| {
            scene
                .temporal
                .query(&format!("accumulator-g{group}"), "__temporal_workflow_stream_offset", &[])
                .as_u64()
                .unwrap()
        })
        .sum();
    assert_eq!(heads as usize, scene.sent_count());
    assert_eq!(scene.audit(), json!({"delivered": heads}));
    let mut ids: Vec<_> = scene
        .stream("orders", scene.sent_count())
        .iter()
        .map(|event| event.json()["id"].as_u64().unwrap())
        .collect();
    ids.sort();
    assert_eq!(ids, (0..heads).collect::<Vec<_>>());
}
