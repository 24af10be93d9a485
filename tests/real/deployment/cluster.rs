//! The chart and the image on a live Kubernetes cluster. `make cluster-test` runs these.

use super::chart::sidecar_example;
use super::monitoring::every_panel_gets_data;
use crate::support::checker::*;
use crate::support::kubernetes::{Release, address_of, metric, name_of};
use crate::support::*;

const GROUPS: usize = 12;
const RATE: usize = 50;

fn busy_scene() -> Scene {
    Scene::new(4).route(json!({"accumulator": {"lifetime": "entity", "max_wait": "3s"}}))
}

/// Until the pods that are there now have delivered some records.
fn let_work(release: &Release, count: usize) -> Vec<Value> {
    let pods = release.settle(count);
    let before = metric(&pods, "items_total");
    wait_until("the pods deliver", || metric(&pods, "items_total") > before + RATE as i64);
    release.assert_no_restart();
    pods
}

#[test]
#[ignore = "needs a cluster"]
fn a_release_is_tested_upgraded_split_rolled_back_and_loses_a_pod_under_load() {
    let (scene, chart) = (busy_scene(), repository("helm/weir"));
    let release = Release::new(&scene);
    let values = |mut patch: Value| {
        patch["serviceAccount"] = json!({"create": true});
        release.values("weir", patch)
    };
    release.apply(&chart, &values(json!({})));
    scene.under_load(GROUPS, RATE, || {
        let_work(&release, 1);
        assert_has(&release.helm(&["test", "weir", "--logs"]), &["Succeeded", "Kafka answers"]);
        assert_has(
            &release.kubectl(&["exec", "deploy/weir", "--", "weir", "status", "g0"]),
            &["accumulator-g0"],
        );
        release.apply(&chart, &values(json!({"replicas": 2, "config": {"buffer": "32MiB"}})));
        let_work(&release, 2);
        release.apply(&chart, &values(json!({"mode": "split"})));
        every_panel_gets_data(&let_work(&release, 3).iter().map(address_of).collect::<Vec<_>>());
        release.helm(&["rollback", "weir", "2"]);
        let pods = let_work(&release, 2);
        release.kubectl(&["delete", "pod", name_of(&pods[0]), "--grace-period=0", "--force"]);
        let_work(&release, 2);
    });
    check(&scene);
}

#[test]
#[ignore = "needs a cluster"]
fn the_first_releases_chart_and_image_are_upgraded_and_rolled_back_under_load() {
    let scene = busy_scene();
    let release = Release::new(&scene);
    release.apply(&tool("release/source/helm/weir"), &release.values("released", json!({})));
    scene.under_load(GROUPS, RATE, || {
        let_work(&release, 1);
        release.apply(&repository("helm/weir"), &release.values("weir", json!({})));
        assert_eq!(let_work(&release, 1)[0]["spec"]["containers"][0]["image"], "weir-test/weir:latest");
        release.helm(&["rollback", "weir"]);
        assert_eq!(let_work(&release, 1)[0]["spec"]["containers"][0]["image"], "weir-test/released:latest");
    });
    check(&scene);
}

#[test]
#[ignore = "needs a cluster"]
fn the_sidecar_example_runs_and_a_native_one_outlives_its_application() {
    let scene = busy_scene();
    let (release, chart) = (Release::new(&scene), sidecar_example(scene.folder.path()));
    // The example's own route runs beside the scene's.
    scene.kafka.create_topic("orders", 1, &[]);
    let weir = release.values("weir", json!({}));
    let values = |is_native| json!({"image": "weir-test/application:latest", "nativeSidecar": is_native, "weir": weir});
    release.apply(&chart, &values(false));
    scene.under_load(GROUPS, RATE, || {
        let_work(&release, 1);
        release.apply(&chart, &values(true));
        let pods = let_work(&release, 1);
        let application = Process::start(&mut release.kubectl_command(&[
            "logs",
            "--follow",
            name_of(&pods[0]),
            "-c",
            "billing",
        ]));
        wait_until("the log is followed", || !application.stdout().is_empty());
        release.kubectl(&["delete", "pod", name_of(&pods[0])]);
        assert_eq!(application.wait().ok(), "weir answers at the start\nweir answers at the end\n");
        let_work(&release, 1);
    });
    check(&scene);
}

#[test]
#[ignore = "needs a cluster"]
fn a_rotated_secret_is_used_with_no_restart() {
    let scene = Scene::new(1);
    let release = Release::new(&scene);
    let set_password = |password: &str| {
        let files =
            json!({"password": password, "ca.crt": std::fs::read_to_string(certificates("ca.pem")).unwrap()});
        let secret =
            json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "kafka"}, "stringData": files});
        release.kubectl(&[
            "apply",
            "--filename",
            scene.file("secret.json", secret.to_string()).to_str().unwrap(),
        ]);
    };
    let properties = json!({
        "security.protocol": "SASL_SSL", "ssl.ca.location": "/etc/weir/secrets/kafka/ca.crt", "sasl.mechanism": "SCRAM-SHA-512",
        "sasl.username": "weir", "sasl.password": "${file:/etc/weir/secrets/kafka/password}",
    });
    let kafka = json!({"brokers": scene.kafka.sasl_brokers, "properties": properties});
    set_password("revoked-password");
    let values = release.values("weir", json!({"secrets": {"kafka": "kafka"}, "config": {"kafka": kafka}}));
    release.apply(&repository("helm/weir"), &values);
    scene.send(3, 30);
    let refused = wait_for("Kafka refuses the pod", || {
        let pod = release.pods().pop().filter(|pod| pod["status"]["phase"] == "Running")?;
        release.kubectl(&["logs", name_of(&pod)]).contains("invalid credentials").then_some(pod)
    });
    set_password("correct-horse");
    assert_eq!(name_of(&release.settle(1)[0]), name_of(&refused));
    check(&scene);
    release.assert_no_restart();
}

/// The benchmarks' backlog that takes most memory: 300 groups get 3 MB each while their activity is away.
#[test]
#[ignore = "needs a cluster"]
fn the_heaviest_backlog_fits_the_charts_memory_limits() {
    let (groups, events) = (300, 900_000);
    let accumulator =
        json!({"inactivity": "10s", "activity": {"name": "record", "task_queue": "python", "timeout": "2m"}});
    let scene = Scene::on(Kafka::shared(), TemporalServer::start(true, &[]), 4)
        .padded(965)
        .route(json!({"accumulator": accumulator}));
    (0..30).for_each(|_| scene.send(groups, events / 30));
    let release = Release::new(&scene);
    release.apply(&repository("helm/weir"), &release.values("weir", json!({"mode": "split"})));
    let pods = release.settle(3);
    let in_control_group = |pod: &Value, files: [&str; 2]| -> u64 {
        let script =
            format!("cd /sys/fs/cgroup; read n <{} || read n <memory/{}; echo $n", files[0], files[1]);
        release.kubectl(&["exec", name_of(pod), "--", "/bin/sh", "-c", &script]).trim().parse().unwrap()
    };
    for pod in &pods {
        let limit = format!("{}Mi", in_control_group(pod, ["memory.max", "memory.limit_in_bytes"]) >> 20);
        let wanted = pod["spec"]["containers"][0]["resources"]["limits"]["memory"].as_str().unwrap();
        assert_eq!(limit, wanted.replace("1Gi", "1024Mi"), "the kernel enforces the limit");
    }
    wait_until("every group waits for its activity", || {
        metric(&pods, "items_total") + metric(&pods, "records_skipped_total") >= events as i64
            && metric(&pods, "worker_batches_waiting") >= groups as i64
    });
    let python = scene.python_worker();
    scene.temporal.wait_until_all_closed();
    scene.stream("status", groups);
    release.assert_no_restart();
    for pod in &pods {
        println!(
            "{}: at most {} MiB",
            name_of(pod),
            in_control_group(pod, ["memory.peak", "memory.max_usage_in_bytes"]) >> 20
        );
    }
    check_batches(&scene, python.stdout().lines());
}
