//! Traces, logs and the status page.

use crate::support::*;

#[test]
fn a_records_trace_context_reaches_temporal_and_its_span_is_exported() {
    const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
    let (scene, collector) = (Scene::new(1), services(&[]));
    let weir = Process::start(
        scene.command(&["run", "--role", "bridge"]).env("OTEL_EXPORTER_OTLP_ENDPOINT", collector.url()),
    );
    scene.produce([Outgoing {
        headers: vec![("traceparent", format!("00-{TRACE}-00f067aa0ba902b7-01").into())],
        ..scene.event("g0", 0)
    }]);
    scene.wait_for_commit();
    let run = wait_for("the run is listed", || scene.temporal.runs().pop());
    let carrier: Value = serde_json::from_slice(
        &run.signals().next().unwrap().1.header.as_ref().unwrap().fields["_tracer-data"].data,
    )
    .unwrap();
    let parts: Vec<&str> = carrier["traceparent"].as_str().unwrap().split('-').collect();
    assert_eq!(json_lines(&weir.log()).len(), weir.log().lines().count(), "logs are JSON off a terminal");
    weir.stop();
    assert_eq!(parts[1], TRACE);
    assert_has(&collector.stdout(), &[TRACE, parts[2], "00f067aa0ba902b7"]);
}

#[test]
fn the_page_shows_markup_in_a_group_key_as_text() {
    const MARKUP: &str = "<img src=x onerror=\"document.title='owned'\">";
    let scene = Scene::new(1).route(json!({"workflow": {"type": "NobodyRunsThis"}, "guard": {"max_events": 10}, "signal": {"max_bytes": 1}}));
    let weir = scene.run("bridge").ready();
    scene.produce(
        (0..20)
            .map(|number| scene.event(MARKUP, number))
            .chain([Outgoing::of(json!({"<b>bold</b>": 1}).to_string())]),
    );
    weir.wait_for_metric("held_lanes", "history", 1);
    let shown = scene.under_load(1, 20, || {
        json_lines(
            &finish(
                python("tests/python/browse.py")
                    .arg(tool("browser/start"))
                    .arg(weir.url())
                    .arg(r"in the last ([4-9]|\d\d+) s"),
            )
            .ok(),
        )
        .remove(0)
    });
    assert_has(
        shown["text"].as_str().unwrap(),
        &[MARKUP, "is its worker running?", "<b>bold</b>", "no_group_key", "records a second"],
    );
    assert_eq!(
        [&shown["title"], &shown["images"], &shown["outside"], &shown["errors"]],
        [&json!("weir"), &json!(0), &json!([]), &json!([])]
    );
    assert!(shown["points"].as_u64() >= Some(4));
    assert!(!weir.get("/metrics").1.contains("onerror"));
}
