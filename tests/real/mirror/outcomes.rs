//! The mirror, with `copy: outcomes` and `copy: both`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};
use std::time::Duration;

use temporalio_common::protos::temporal::api::common::v1::RetryPolicy;
use temporalio_common::protos::temporal::api::enums::v1::WorkflowExecutionStatus::*;

use super::copying::publishers;
use crate::deployment::storage::with_storage;
use crate::records::formats::write;
use crate::support::kafka_proxy::{KafkaProxy, PRODUCE, find};
use crate::support::*;

/// Each record starts a job, whose input is its value.
fn jobs() -> Scene {
    let workflow = json!({"type": "Job", "task_queue": "jobs", "id": "{item}"});
    Scene::new(1)
        .route(json!({"delivery": "start", "accumulator": null, "group_key": "value.id", "headers": ["request"], "workflow": workflow}))
        .mirror(json!({"copy": "outcomes", "query": "WorkflowType = 'Job'"}))
}

fn worker(scene: &Scene, options: &[&str]) -> Process {
    let mut command = python("tests/python/outcomes.py");
    let worker = Process::start(scene.temporal.aim(command.args(options).envs(scene.environment.clone())));
    worker.wait_for_log("polling");
    worker
}

fn request(job: Value) -> Outgoing {
    let header = ("request", format!("for {}", job["id"].as_str().unwrap()).into());
    Outgoing { headers: vec![header], ..Outgoing::of(job.to_string()) }
}

fn key(record: &Seen) -> &str {
    std::str::from_utf8(record.key.as_ref().unwrap()).unwrap()
}

#[test]
fn each_way_to_end_has_one_outcome_with_no_worker_no_action_and_two_calls_at_most() {
    let scene = jobs();
    scene.kafka.create_topic(&format!("{}.out", scene.name), 1, &[("max.message.bytes", "100000")]);
    let (temporal, worker) = (&scene.temporal, worker(&scene, &[]));
    let start = |id: &str, job: Value| temporal.start("Job", "jobs", id, &[job]);
    for (id, job) in [
        ("completed", json!({"result": {"paid": u64::MAX}})),
        ("failed", json!({"attempts": 2})),
        ("caused", json!({"reserves": true})),
        ("continued", json!({"runs": 4, "result": "at last"})),
        ("large", json!({"bytes": 300_000})),
    ] {
        start(id, job);
    }
    ["canceled", "terminated", "reset", "open"].iter().for_each(|id| start(id, json!({"waits": true})));
    temporal.start_with("Job", "nobody", "timed_out", &[], |request| {
        request.workflow_execution_timeout = Duration::from_millis(100).try_into().ok();
    });
    temporal.start_with("Job", "jobs", "retried", &[json!({"attempts": 2, "result": 2})], |request| {
        let initial_interval = Duration::from_millis(10).try_into().ok();
        request.retry_policy = Some(RetryPolicy { initial_interval, ..Default::default() });
    });
    for number in 0..20 {
        start("reused", json!({"result": number}));
        temporal.wait_for_status("reused", Completed);
    }
    temporal.cli("workflow cancel -w canceled");
    temporal.cli("workflow terminate -w terminated --reason stuck");
    wait_until("the run has had a task", || temporal.describe("reset").unwrap().history_length > 3);
    temporal.cli("workflow reset -w reset --type FirstWorkflowTask --reason again");
    temporal.signal("reset", "go_on", &[]);
    wait_until("all but one have ended", || {
        let runs = temporal.list();
        runs.len() == 36 && runs.iter().filter(|run| run.close_time.is_none()).count() == 1
    });
    worker.kill();

    temporal.wait_for_calls_to_fall_to(0);
    let counts = || {
        let calls = |operation| temporal.calls(Some(operation));
        [temporal.actions(), calls("GetWorkflowExecutionHistory"), calls("DescribeWorkflowExecution")]
    };
    let (before, mirror) = (counts(), scene.run("mirror"));
    mirror.wait_for_metric("mirror_outcomes_total", "", 30);
    mirror.wait_for_log("max.message.bytes");
    assert_eq!((mirror.metric("mirror_gaps_total", ""), mirror.metric("mirror_events_total", "")), (1, 0));
    mirror.stop();
    temporal.wait_for_calls_to_fall_to(0);
    let [actions, reads, describes] = [0, 1, 2].map(|index| counts()[index] - before[index]);
    // `large`, `continued`, `retried` and `reset` take a second read, and a busy server can cost some more.
    // The process's own probe is a describe.
    assert_eq!(actions, 0);
    assert!((34..45).contains(&reads) && describes < 30, "{reads} reads and {describes} describes");

    let records = scene.output().until_end();
    let mut outcomes: BTreeMap<&str, Vec<Value>> = BTreeMap::new();
    for record in &records {
        let mut outcome = record.json();
        let mut take = |name| outcome.as_object_mut().unwrap().remove(name).unwrap();
        assert_eq!(take("workflow_id"), key(record));
        let (run_id, last_run) = (take("run_id"), temporal.describe(key(record)).unwrap().execution.unwrap());
        assert!(run_id == last_run.run_id || key(record) == "reused");
        outcomes.entry(key(record)).or_default().push(outcome);
    }
    let omitted = outcomes["large"][0]["omitted"].clone();
    assert_has(omitted.as_str().unwrap(), &["Kafka refuses"]);
    let completed = |result: Value| json!({"status": "completed", "result": result});
    let no_stock = json!({"message": "out of stock", "type": "NoStock"});
    let of_activity =
        json!({"message": "Activity task failed", "type": "ActivityFailure", "cause": no_stock});
    let expected = json!({
        "completed": [completed(json!({"paid": u64::MAX}))],
        "failed": [{"status": "failed", "failure": no_stock}],
        "caused": [{"status": "failed", "failure": of_activity}],
        "canceled": [{"status": "canceled"}],
        "terminated": [{"status": "terminated", "failure": {"message": "stuck", "type": "TerminatedFailure"}}],
        "timed_out": [{"status": "timed_out"}],
        "continued": [completed(json!("at last"))],
        "retried": [completed(json!(2))],
        "reset": [completed(Value::Null)],
        "large": [{"status": "completed", "omitted": omitted}],
        "reused": (0..20).map(|number| completed(json!(number))).collect::<Value>(),
    });
    assert_eq!(json!(outcomes), expected);
    let samples = json!({"outcome": records.iter().map(Seen::json).collect::<Value>()});
    finish(python("tests/python/validate.py").arg(repository("schemas")).arg(samples.to_string())).ok();
}

#[test]
fn each_request_has_one_reply_with_its_headers_though_a_replica_is_killed_in_mid_transaction() {
    let scene = jobs();
    let (_worker, survivor) = (worker(&scene, &[]), scene.run("bridge,mirror").ready());
    let (doomed_id, output) = (Arc::new(AtomicI32::new(0)), format!("{}.out", scene.name));
    let armed = doomed_id.clone();
    // The victim never hears that its outcomes are written, so it cannot end their transaction.
    let kafka = KafkaProxy::to(&scene.kafka.brokers, move |api, answer| {
        if api == PRODUCE && find(answer, output.as_bytes()).is_some() {
            let id = armed.swap(0, SeqCst);
            // SAFETY: the test waits for the victim only after this, so the ID is still its own.
            assert!(id == 0 || unsafe { libc::kill(id, libc::SIGKILL) } == 0);
        }
    });
    let scene = scene.with(json!({"kafka": {"brokers": kafka.address}}));
    let (mut victim, mut sent) = (scene.run("mirror").ready(), 0);
    let mut send_and_await = || {
        let jobs = (sent..sent + 4).map(|number| json!({"id": format!("j{number}"), "runs": 1 + number % 2}));
        scene.produce(jobs.map(request));
        sent += 4;
        scene.output().until_count(sent);
    };
    wait_until("both replicas have written", || {
        send_and_await();
        [&victim, &survivor].iter().all(|mirror| mirror.metric("mirror_outcomes_total", "") > 0)
    });
    doomed_id.store(victim.id() as i32, SeqCst);
    wait_until("the victim is killed in a transaction", || {
        send_and_await();
        !victim.is_running()
    });
    send_and_await();
    let headers = ["request", "weir.source.topic", "weir.source.partition", "weir.source.offset"];
    let summary =
        |record: &Seen| format!("{} {}", key(record), headers.map(|it| record.header(it)).join(" "));
    let mut replies: Vec<_> = scene.output().until_end().iter().map(summary).collect();
    let mut expected: Vec<_> = (0..sent).map(|n| format!("j{n} for j{n} {} 0 {n}", scene.name)).collect();
    replies.sort();
    expected.sort();
    assert_eq!(replies, expected);
}

#[test]
fn outcomes_pass_the_codec_and_external_storage_into_avro_and_an_unreadable_one_waits_alone() {
    let (aws, service) = (Aws::start(&["s3"]), services(&[]));
    let ids = ["stored", "failed"];
    let mut scene = with_storage(jobs(), &aws)
        .with(
            json!({"temporal": {"codec": {"url": service.url()}}, "schema_registry": {"url": service.url()}}),
        )
        .mirror(json!({"query": null, "workflow_ids": ids, "avro_subjects": {"weir.outcome": "outcomes"}}));
    let schema = std::fs::read_to_string(repository("schemas/outcome.avsc")).unwrap();
    let subject = format!("{}/subjects/outcomes/versions", service.url());
    HTTP.post(subject).json(&json!({"schema": schema})).send().unwrap().error_for_status().unwrap();
    scene.environment.push(("THRESHOLD", "1500".into()));
    let (_worker, _bridge) = (worker(&scene, &["--salted"]), scene.run("bridge"));
    let result =
        json!({"note": std::iter::repeat_with(fastrand::alphanumeric).take(3000).collect::<String>()});
    let jobs = [json!({"id": "stored", "result": result}), json!({"id": "failed", "reserves": true})];
    scene.produce(jobs.map(request));
    scene.temporal.wait_for_status("stored", Completed);
    scene.temporal.wait_for_status("failed", Failed);

    aws.set_fault("missing");
    let (mirror, mut output) = (scene.run("mirror"), scene.output());
    mirror.wait_for_metric("mirror_stuck_workflows", "external_storage", 1);
    assert_eq!(output.until_count(1).iter().map(key).collect::<Vec<_>>(), ["failed"]);
    aws.set_fault("none");
    let [failed, stored] = [0, 1].map(|index| {
        let record = output.until_count(2)[index].clone();
        assert_eq!(record.header("request"), format!("for {}", key(&record)));
        let hex: String = record.value.iter().flatten().map(|byte| format!("{byte:02x}")).collect();
        json_lines(&write("read_event", &scene, &service, &[&hex])).remove(0)
    });
    assert_eq!(
        failed["failure"]["cause"],
        json!({"message": "out of stock", "type": "NoStock", "cause": null})
    );
    assert_eq!((&stored["status"], &stored["result"]), (&json!("completed"), &json!(result.to_string())));
}

#[test]
fn with_both_an_outcome_follows_its_events_and_a_change_of_copy_repeats_nothing() {
    let scene = publishers().mirror(json!({"copy": "both", "closing_record": true}));
    let (_worker, mirror) = (scene.python_worker(), scene.run("mirror"));
    let start = |scene: &Scene, script: Value| scene.temporal.start("Publisher", "python", "w", &[script]);
    start(&scene, json!({"runs": 2, "events": 1, "end": "fail"}));
    scene.stream("weir.outcome", 1);
    start(&scene, json!({"events": 1, "end": "wait"}));
    scene.stream("even", 2);
    mirror.stop();

    let scene = scene.mirror(json!({"copy": "outcomes", "closing_record": false}));
    let _mirror = scene.run("mirror");
    scene.temporal.signal("w", "finish", &[]);
    let statuses: Value =
        scene.stream("weir.outcome", 2).iter().map(|it| it.json()["status"].clone()).collect();
    assert_eq!(statuses, json!(["failed", "completed"]));
    let records = scene.output().until_end();
    let stream_topics: Vec<_> = records.iter().map(|record| record.header("weir.stream_topic")).collect();
    assert_eq!(stream_topics, ["even", "odd", "weir.closed", "weir.outcome", "even", "weir.outcome"]);
}
