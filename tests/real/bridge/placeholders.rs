//! What a call takes from its record: names, arguments, headers and the time to start.

use temporalio_common::protos::temporal::api::common::v1::Header;
use temporalio_common::protos::temporal::api::history::v1::history_event::Attributes;

use crate::support::*;

fn record(value: Value, tenant: Option<&str>) -> Outgoing {
    let headers = tenant.map(|tenant| ("tenant", tenant.into())).into_iter().collect();
    Outgoing { headers, ..Outgoing::of(value.to_string()) }
}

fn header(header: &Option<Header>, name: &str) -> Option<Value> {
    Some(serde_json::from_slice(&header.as_ref()?.fields.get(name)?.data).unwrap())
}

#[test]
fn a_start_takes_its_names_headers_and_time_from_its_record_or_is_a_dead_letter() {
    let workflow = json!({
        "type": "{value.kind}", "task_queue": "orders-{header.tenant}", "id": "{item}", "start_at": "value.due",
        "headers": {"context": {"tenant": "{header.tenant}"}, "trace": "{header.absent}"},
    });
    let scene = Scene::new(1).route(json!({"delivery": "start", "group_key": "key", "workflow": workflow}));
    let in_an_hour = chrono::Utc::now() + chrono::Duration::hours(1);
    let job = |id: &str, kind: &str, due: Value, tenant| {
        record(json!({"id": id, "kind": kind, "due": due}), tenant)
    };
    scene.produce([
        job("past", "Refund", json!("2020-01-01T00:00:00Z"), Some("acme")),
        job("text", "Order", json!(in_an_hour.to_rfc3339()), Some("b")),
        job("millis", "Order", json!(in_an_hour.timestamp_millis()), Some("b")),
        job("no time", "Order", json!("tomorrow"), Some("b")),
        job("no tenant", "Order", json!(0), None),
        job("empty", "Order", json!(0), Some("")),
        job("no name", "Order", json!(0), Some("b ")),
    ]);
    assert_has(&scene.cli(&["peek"]).ok(), &[r#"of type "Refund" on "orders-acme""#]);
    let _bridge = scene.run("bridge");
    scene.wait_for_commit();
    let run = scene.temporal.run_where("past", |_| true);
    let started = run.started();
    assert_eq!(
        (&*started.workflow_type.as_ref().unwrap().name, &*started.task_queue.as_ref().unwrap().name),
        ("Refund", "orders-acme")
    );
    assert_eq!(header(&started.header, "context"), Some(json!({"tenant": "acme"})));
    assert_eq!(
        (header(&started.header, "trace"), started.first_workflow_task_backoff.unwrap_or_default().seconds),
        (None, 0)
    );
    for id in ["text", "millis"] {
        let due = scene.temporal.describe(id).unwrap().execution_time.unwrap().seconds;
        assert!((0..=10).contains(&(due - in_an_hour.timestamp())), "{id} is due at {due}");
    }
    let letters = scene.dead_letters().until_end();
    let causes = [
        "workflow.start_at: value.due is \"tomorrow\"",
        "header.tenant is missing",
        "header.tenant is empty",
        "is no name",
    ];
    assert_eq!(letters.len(), causes.len());
    for (letter, cause) in letters.iter().zip(causes) {
        assert_has(letter.header("__connect.errors.exception.message"), &[cause]);
    }
}

#[test]
fn a_signal_has_one_name_and_one_tenant_and_starts_with_its_first_record_that_temporal_takes() {
    let workflow = json!({
        "type": "NobodyRunsThis", "args": ["{value.id}", "at {offset}"], "headers": {"tenant": "{header.tenant}"},
        "search_attributes": {"Total": "{value.total}"},
    });
    let scene = Scene::new(1)
        .route(json!({"workflow": workflow, "signal": {"name": "on-{value.type}", "linger": "1s"}}));
    scene.temporal.cli("operator search-attribute create --name Total --type Int");
    let events = [("a", "x"), ("a", "x"), ("a", "x"), ("b", "x"), ("b", "y")].into_iter().zip(0..);
    scene.produce(events.map(|((kind, tenant), id)| {
        let total = if id == 0 { json!("much") } else { json!(id) };
        record(json!({"group": "g", "id": id, "type": kind, "total": total}), Some(tenant))
    }));
    let _bridge = scene.run("bridge");
    scene.wait_for_commit();
    let run = scene.temporal.run_where("accumulator-g", |_| true);
    assert_eq!(run.input().iter().map(|it| &it.data[..]).collect::<Vec<_>>(), [&b"1"[..], b"\"at 1\""]);
    let items = run.signals().flat_map(|(_, signal)| {
        let batch: Value = serde_json::from_slice(&signal.input.as_ref().unwrap().payloads[0].data).unwrap();
        let outline =
            |item: &Value| json!([item["offset"], signal.signal_name, header(&signal.header, "tenant")]);
        batch["items"].as_array().unwrap().iter().map(outline).collect::<Vec<_>>()
    });
    assert_eq!(
        Value::from_iter(items),
        json!([[1, "on-a", "x"], [2, "on-a", "x"], [3, "on-b", "x"], [4, "on-b", "y"]])
    );
    assert_eq!(scene.dead_letters().until_end().len(), 1);
}

#[test]
fn an_accumulator_passes_its_headers_to_its_activity_also_after_a_rollover() {
    let temporal = TemporalServer::start(false, &["limit.historyCount.suggestContinueAsNew=12"]);
    let accumulator =
        json!({"lifetime": "entity", "max_items": 1, "activity": {"name": "record", "task_queue": "python"}});
    let scene = Scene::on(Kafka::shared(), temporal, 1)
        .route(json!({"accumulator": accumulator, "workflow": {"headers": {"tenant": "{key}"}}}));
    let _running = (scene.python_worker(), scene.run("bridge,worker"));
    let headers = wait_for("a later run has an activity", || {
        scene.send(1, 1);
        scene.wait_for_commit();
        let mut later = scene.temporal.runs().into_iter().skip(1).flat_map(|run| run.events);
        later.find_map(|event| match event.attributes? {
            Attributes::ActivityTaskScheduledEventAttributes(activity) => Some(activity.header),
            _ => None,
        })
    });
    assert_eq!((header(&headers, "tenant"), header(&headers, "weir-positions")), (Some(json!("g0")), None));
}
