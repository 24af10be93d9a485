//! The Helm chart, and the files that are generated from weir's types.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::*;

fn helm(verb: &str, chart: &Path, arguments: &[&str]) -> Finished {
    finish(
        Command::new(tool("bin/helm"))
            .arg(verb)
            .arg(chart)
            .args(arguments)
            .current_dir(repository("helm/weir/ci")),
    )
}

/// The manifests, once they have passed Kubernetes' schemas.
pub fn render(chart: &Path, arguments: &[&str]) -> Vec<Value> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, helm("template", chart, arguments).ok()).unwrap();
    json_lines(&finish(python("tests/python/manifests.py").arg(file.path())).ok())
}

pub fn render_weir(arguments: &[&str]) -> Vec<Value> {
    helm("lint", &repository("helm/weir"), &[arguments, &["--strict"]].concat()).ok();
    render(&repository("helm/weir"), arguments)
}

pub fn of_kind<'a>(manifests: &'a [Value], kind: &str) -> Vec<&'a Value> {
    manifests.iter().filter(|manifest| manifest["kind"] == kind).collect()
}

fn pod(deployment: &Value) -> &Value {
    &deployment["spec"]["template"]["spec"]
}

#[test]
fn generated_files_match_the_types() {
    finish(python("scripts/generate.py").arg(weir().get_program()).arg("--check")).ok();
}

#[test]
fn the_minimal_release_is_one_hardened_deployment() {
    let manifests = render_weir(&["-f", "minimal-values.yaml"]);
    let [deployment] = of_kind(&manifests, "Deployment")[..] else { panic!("{manifests:?}") };
    let (container, security) =
        (&pod(deployment)["containers"][0], &pod(deployment)["containers"][0]["securityContext"]);
    let hardening = json!([
        security["runAsNonRoot"],
        security["readOnlyRootFilesystem"],
        security["capabilities"]["drop"],
        security["seccompProfile"]["type"],
        pod(deployment)["automountServiceAccountToken"]
    ]);
    assert_eq!(hardening, json!([true, true, ["ALL"], "RuntimeDefault", false]));
    assert_eq!(
        json!([
            container["livenessProbe"]["httpGet"]["path"],
            pod(deployment)["terminationGracePeriodSeconds"]
        ]),
        json!(["/healthz", 30])
    );
    assert_eq!(of_kind(&manifests, "Pod")[0]["spec"]["containers"][0]["args"][0], "check");
    let changed = render_weir(&["-f", "minimal-values.yaml", "--set", "config.routes.orders.signal.rate=2"]);
    let checksum = |deployment: &Value| {
        deployment["spec"]["template"]["metadata"]["annotations"]["checksum/config"].clone()
    };
    assert_ne!(checksum(deployment), checksum(of_kind(&changed, "Deployment")[0]));
}

#[test]
fn a_split_release_is_sized_from_its_configuration() {
    let manifests = render_weir(&["-f", "split-values.yaml"]);
    let outline = |deployment: &&Value| {
        let container = &pod(deployment)["containers"][0];
        json!([
            container["args"][4],
            deployment["spec"]["replicas"],
            container["resources"]["limits"]["memory"],
            pod(deployment)["terminationGracePeriodSeconds"]
        ])
    };
    let expected = [
        json!(["bridge", null, "1184Mi", 110]),
        json!(["worker", 1, "2Gi", 110]),
        json!(["mirror", 1, "384Mi", 110]),
    ];
    assert_eq!(of_kind(&manifests, "Deployment").iter().map(outline).collect::<Vec<_>>(), expected);
    assert_eq!(of_kind(&manifests, "PodDisruptionBudget").len(), 3);
    let trigger = &of_kind(&manifests, "ScaledObject")[0]["spec"]["triggers"][1]["metadata"];
    assert_eq!(
        [&trigger["consumerGroup"], &trigger["topic"], &trigger["bootstrapServers"]],
        ["weir-orders", "refunds", "kafka-0:9093,kafka-1:9093"]
    );
}

#[test]
fn a_workers_limit_follows_its_memory() {
    let limit = |settings: &str| {
        let manifests = render_weir(&["-f", "minimal-values.yaml", "--set", settings]);
        let worker = of_kind(&manifests, "Deployment")[1];
        pod(worker)["containers"][0]["resources"]["limits"]["memory"].clone()
    };
    assert_eq!([limit("mode=split"), limit("mode=split,config.worker.memory=2GiB")], ["1024Mi", "2304Mi"]);
}

#[test]
fn the_chart_makes_a_service_account_for_every_pod() {
    let role = r"serviceAccount.annotations.eks\.amazonaws\.com/role-arn=arn:aws:iam::123456789012:role/weir";
    let manifests =
        render_weir(&["-f", "minimal-values.yaml", "--set", "serviceAccount.create=true", "--set", role]);
    let account = &of_kind(&manifests, "ServiceAccount")[0]["metadata"];
    assert_eq!(account["annotations"]["eks.amazonaws.com/role-arn"], "arn:aws:iam::123456789012:role/weir");
    for pod in [pod(of_kind(&manifests, "Deployment")[0]), &of_kind(&manifests, "Pod")[0]["spec"]] {
        assert_eq!(pod["serviceAccountName"], account["name"]);
    }
    assert!(of_kind(&render_weir(&["-f", "minimal-values.yaml"]), "ServiceAccount").is_empty());
}

#[test]
fn the_chart_knows_cases_patterns_and_consumer_groups() {
    let route = json!({
        "topic_pattern": "orders\\..*", "consumer_group": "billing", "start_from": "latest", "max_calls_per_second": 300,
        "item_value": {"id": "value.id"}, "delivery": "signal", "missing_workflow": {"then": "skip"},
        "cases": [{"when": {"value.type": "created"}, "delivery": "start", "workflow": {"type": "Order", "reuse": "allow"}}, {}],
    });
    let config = json!({"kafka": {"brokers": "kafka:9092"}, "routes": {"orders": route}});
    let values = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(
        &values,
        json!({"mode": "split", "autoscaling": {"kind": "keda"}, "config": config}).to_string(),
    )
    .unwrap();
    let manifests = render_weir(&["-f", values.path().to_str().unwrap()]);
    assert_eq!(of_kind(&manifests, "Deployment").len(), 1, "it has no work for a worker");
    let trigger = &of_kind(&manifests, "ScaledObject")[0]["spec"]["triggers"][0]["metadata"];
    assert_eq!([&trigger["consumerGroup"], &trigger["topic"]], [&json!("billing"), &Value::Null]);
}

#[test]
fn helm_refuses_a_typo_and_a_grace_period_under_the_drain() {
    for (setting, words) in [
        ("config.routes.orders.signal.rat=2", "rat"),
        ("replicass=2", "replicass"),
        ("config.routes.orders.format=xml", "format"),
        ("terminationGracePeriodSeconds=12", "at least 30"),
    ] {
        assert_has(
            &helm("template", &repository("helm/weir"), &["-f", "minimal-values.yaml", "--set", setting])
                .fails(1),
            &[words],
        );
    }
}

/// With weir's chart inside it, as `helm dependency build` leaves it.
pub fn sidecar_example(folder: &Path) -> PathBuf {
    let chart = folder.join("billing");
    finish(Command::new("cp").arg("-r").arg(repository("examples/sidecar")).arg(&chart)).ok();
    std::fs::create_dir_all(chart.join("charts")).unwrap();
    finish(Command::new("cp").arg("-r").arg(repository("helm/weir")).arg(chart.join("charts"))).ok();
    chart
}

#[test]
fn the_sidecar_example_renders() {
    let folder = tempfile::tempdir().unwrap();
    let chart = sidecar_example(folder.path());
    let manifests = render(&chart, &["--set", "nativeSidecar=true"]);
    let native = pod(of_kind(&manifests, "Deployment")[0]);
    assert_eq!(
        [&native["initContainers"][0]["restartPolicy"], &native["containers"][1]],
        [&json!("Always"), &Value::Null]
    );
    let manifests = render(&chart, &[]);
    let [deployment] = of_kind(&manifests, "Deployment")[..] else { panic!("{manifests:?}") };
    assert_eq!(
        [&pod(deployment)["containers"][0]["name"], &pod(deployment)["containers"][1]["name"]],
        ["billing", "weir"]
    );
    assert_eq!(
        pod(deployment)["volumes"][0]["configMap"]["name"],
        of_kind(&manifests, "ConfigMap")[0]["metadata"]["name"]
    );
}

#[test]
fn the_rendered_configuration_runs_and_exports_every_metric_that_alerts_and_panels_name() {
    let large_numbers = json!({"buffer": 67_108_864, "kafka": {"properties": {"fetch.max.bytes": 50_000_000}}, "http": {"listen": "0.0.0.0:9464"}});
    let scene = Scene::new(1).with(large_numbers);
    let options = std::fs::read_to_string(repository("helm/weir/ci/options-values.yaml")).unwrap();
    let values = scene
        .file("values.yaml", format!("{}config: {}", options.split_once("config:").unwrap().0, scene.config));
    let manifests = render_weir(&["-f", values.to_str().unwrap()]);
    for kind in ["HorizontalPodAutoscaler", "ServiceMonitor", "PrometheusRule", "NetworkPolicy"] {
        assert_eq!(of_kind(&manifests, kind).len(), 1, "{kind}");
    }
    let data = |name: &str| {
        of_kind(&manifests, "ConfigMap").iter().find_map(|map| map["data"][name].as_str()).unwrap()
    };
    let config = scene.file("rendered.yaml", data("weir.yaml").replace("0.0.0.0:9464", "127.0.0.1:0"));
    let weir = Process::start(weir().args(["run", "--config"]).arg(config));
    scene.send(2, 10);
    checker::check(&scene);
    let audit = &pod(&of_kind(&manifests, "CronJob")[0]["spec"]["jobTemplate"])["containers"][0]["args"];
    let audit = Vec::from_iter(audit.as_array().unwrap().iter().filter_map(Value::as_str));
    assert_has(&scene.cli(&audit).ok(), &["10 delivered"]);
    let (rules, dashboard) = (of_kind(&manifests, "PrometheusRule")[0], data("release-name-weir.json"));
    assert!(serde_json::from_str::<Value>(dashboard).unwrap()["panels"].as_array().unwrap().len() > 10);
    let text = format!("{rules} {dashboard} {}", of_kind(&manifests, "HorizontalPodAutoscaler")[0]);
    for name in
        text.split(|c: char| !c.is_ascii_lowercase() && c != '_').filter(|word| word.starts_with("weir_"))
    {
        wait_until(&format!("weir exports {name}"), || {
            weir.get("/metrics").1.contains(&format!("\n{name}{{"))
        });
    }
    let runbook = std::fs::read_to_string(repository("docs/runbook.md")).unwrap();
    for rule in rules["spec"]["groups"][0]["rules"].as_array().unwrap() {
        assert_has(&runbook, &[&format!("\n| `{}` |", rule["alert"].as_str().unwrap())]);
    }
}
