//! The chart's alerts under promtool, and its dashboard on a real Prometheus. `make monitoring-test` runs these.

use std::collections::BTreeSet;
use std::process::Command;

use super::chart::{of_kind, render_weir};
use crate::support::*;

const LABELS: &str = r#"namespace="default",service="release-name-weir",route="r",activity="failing",cause="activity_failed",cronjob="release-name-weir-audit""#;
/// A minute apart: wrong for an hour, and then well for two.
const GAUGE: &str = "20000x60 0x120";
const COUNTER: &str = "0+1x60 60x120";

const CASES: &[(&str, &[(&str, &str)])] = &[
    ("WeirDown", &[("up", "0x60 1x120")]),
    ("WeirProblem", &[("weir_problem", GAUGE)]),
    (
        "WeirDeliveryStalled",
        &[
            ("weir_oldest_undelivered_seconds", "400x180"),
            ("weir_main_lag_records", "9x180"),
            ("weir_items_total", "5x60 5+1x120"),
        ],
    ),
    ("WeirLagGrowing", &[("weir_main_lag_records", "20000+100x60 26000-10x120")]),
    ("WeirLagGrowing", &[("weir_main_lag_records", "20000+100x180"), ("weir_paused", "0x60 1x120")]),
    ("WeirPaused", &[("weir_paused", "0x180"), ("weir_paused_groups", GAUGE)]),
    (
        "WeirAuditFailed",
        &[
            ("kube_cronjob_status_last_schedule_time", "100x60 200x120"),
            ("kube_cronjob_status_last_successful_time", "50x70 210x110"),
            ("kube_cronjob_status_active", "0x60 1x10 0x110"),
        ],
    ),
    ("WeirLanesHeld", &[("weir_held_lanes", GAUGE)]),
    ("WeirGroupBehind", &[("weir_set_aside_lag_seconds", GAUGE)]),
    ("WeirRetentionNear", &[("weir_set_aside_retention_percent", "50x60 49x120")]),
    ("WeirDeadLetters", &[("weir_dead_letters_total", COUNTER)]),
    ("WeirBatchesFailed", &[("weir_dead_letters_total", COUNTER)]),
    ("WeirRecordsLost", &[("weir_records_lost_total", "0x10 3x170")]),
    ("WeirRecordsLost", &[("weir_records_lost_total", "3x180")]),
    ("WeirSignalsDropped", &[("weir_worker_signals_dropped_total", COUNTER)]),
    ("WeirActivityStalled", &[("weir_worker_batch_wait_seconds", GAUGE)]),
    ("WeirTasksFailing", &[("weir_worker_task_failures_total", COUNTER)]),
    ("WeirMirrorBehind", &[("weir_mirror_lag_seconds", GAUGE)]),
    ("WeirMirrorStuck", &[("weir_mirror_stuck_workflows", GAUGE)]),
    ("WeirMirrorGap", &[("weir_mirror_gaps_total", COUNTER)]),
    ("WeirMirrorGap", &[("weir_mirror_gaps_total", "1x180")]),
];

fn rendered() -> Vec<Value> {
    render_weir(&["-f", "minimal-values.yaml", "--set", "alerts.enabled=true,dashboard.enabled=true"])
}

#[test]
#[ignore = "needs promtool"]
fn each_alert_fires_and_clears() {
    let (manifests, folder) = (rendered(), tempfile::tempdir().unwrap());
    let rules = &of_kind(&manifests, "PrometheusRule")[0]["spec"];
    let names =
        rules["groups"][0]["rules"].as_array().unwrap().iter().map(|rule| rule["alert"].as_str().unwrap());
    assert_eq!(names.collect::<BTreeSet<_>>(), CASES.iter().map(|(alert, _)| *alert).collect());
    let test = |(alert, series): &(&str, &[(&str, &str)])| {
        let series: Vec<_> = series
            .iter()
            .map(|(name, values)| json!({"series": format!("{name}{{{LABELS}}}"), "values": values}))
            .collect();
        let firing = format!(r#"count(ALERTS{{alertname="{alert}",alertstate="firing"}}) or vector(0)"#);
        let at = |time, count| json!({"expr": firing, "eval_time": time, "exp_samples": [{"labels": "{}", "value": count}]});
        json!({"name": alert, "interval": "1m", "input_series": series, "promql_expr_test": [at("50m", 1), at("170m", 0)]})
    };
    let tests = json!({"rule_files": ["rules.yaml"], "tests": CASES.iter().map(test).collect::<Vec<_>>()});
    std::fs::write(folder.path().join("rules.yaml"), rules.to_string()).unwrap();
    std::fs::write(folder.path().join("tests.yaml"), tests.to_string()).unwrap();
    finish(Command::new("promtool").args(["test", "rules", "tests.yaml"]).current_dir(&folder)).ok();
}

/// Scrapes these addresses until each panel has data. They must be under load, for the quantiles.
pub fn every_panel_gets_data(addresses: &[String]) {
    let (manifests, folder) = (rendered(), tempfile::tempdir().unwrap());
    let target = |address| json!({"targets": [address], "labels": {"namespace": "default", "service": "release-name-weir", "pod": address}});
    let job = json!({"job_name": "weir", "scrape_interval": "1s", "static_configs": addresses.iter().map(target).collect::<Vec<_>>()});
    std::fs::write(folder.path().join("prometheus.yml"), json!({"scrape_configs": [job]}).to_string())
        .unwrap();
    let address = format!("127.0.0.1:{}", free_port());
    let _prometheus = Process::start(
        Command::new("prometheus")
            .args([
                "--config.file=prometheus.yml",
                "--storage.tsdb.path=data",
                "--web.listen-address",
                &address,
            ])
            .current_dir(&folder),
    );
    let maps = of_kind(&manifests, "ConfigMap");
    let dashboard = maps.iter().find_map(|map| map["data"]["release-name-weir.json"].as_str()).unwrap();
    let dashboard: Value = serde_json::from_str(dashboard).unwrap();
    for panel in dashboard["panels"].as_array().unwrap() {
        let query = panel["targets"][0]["expr"].as_str().unwrap().replace("$__rate_interval", "1m");
        wait_for(&format!("the panel {} has data", panel["title"]), || {
            let request = HTTP.post(format!("http://{address}/api/v1/query")).form(&[("query", &query)]);
            let answer: Value = request.send().ok()?.json().ok()?;
            answer["data"]["result"]
                .as_array()?
                .iter()
                .any(|series| series["value"][1] != "NaN")
                .then_some(())
        });
    }
}

#[test]
#[ignore = "needs Prometheus"]
fn prometheus_scrapes_weir_and_every_panel_has_data() {
    let scene = Scene::new(1);
    let weir = scene.run_all();
    scene.under_load(5, 20, || every_panel_gets_data(&[weir.url().replace("http://", "")]));
}
