//! Traces and logs.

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
