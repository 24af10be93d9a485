//! A Helm release in a namespace of its own, under the restricted pod security level.

use std::path::Path;
use std::process::Command;

use super::*;

pub struct Release<'a> {
    scene: &'a Scene,
}

impl<'a> Release<'a> {
    pub fn new(scene: &'a Scene) -> Self {
        assert!(
            std::env::var_os("TEST_HOST").is_some(),
            "only `make cluster-test` has a cluster for this test"
        );
        let release = Self { scene };
        release.kubectl(&["create", "namespace", &scene.name]);
        release.kubectl(&[
            "label",
            "namespace",
            &scene.name,
            "pod-security.kubernetes.io/enforce=restricted",
        ]);
        release
    }

    pub fn kubectl_command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(tool("kubernetes/kubectl"));
        command.args(["--namespace", &self.scene.name]).args(arguments);
        command
    }

    #[track_caller]
    pub fn kubectl(&self, arguments: &[&str]) -> String {
        finish(&mut self.kubectl_command(arguments)).ok()
    }

    #[track_caller]
    pub fn helm(&self, arguments: &[&str]) -> String {
        finish(Command::new(tool("bin/helm")).args(["--namespace", &self.scene.name]).args(arguments)).ok()
    }

    /// The scene's configuration, on an image of scripts/test-images.
    pub fn values(&self, image: &str, patch: Value) -> Value {
        let image = json!({"repository": format!("weir-test/{image}"), "tag": "latest"});
        let mut values = json!({"image": image, "config": self.scene.config});
        values["config"].as_object_mut().unwrap().remove("http");
        scene::merge(&mut values, patch);
        values
    }

    /// Installs or upgrades, and waits for nothing.
    #[track_caller]
    pub fn apply(&self, chart: &Path, values: &Value) {
        let file = self.scene.file("values.yaml", values.to_string());
        self.helm(&[
            "upgrade",
            "--install",
            "weir",
            chart.to_str().unwrap(),
            "--values",
            file.to_str().unwrap(),
        ]);
    }

    /// Without that of `helm test`.
    pub fn pods(&self) -> Vec<Value> {
        let listed =
            self.kubectl(&["get", "pods", "--selector=app.kubernetes.io/component!=check", "--output=json"]);
        serde_json::from_str::<Value>(&listed).unwrap()["items"].as_array().unwrap().clone()
    }

    /// Until each Deployment is rolled out, and only so many pods are left.
    #[track_caller]
    pub fn settle(&self, count: usize) -> Vec<Value> {
        self.kubectl(&["rollout", "status", "deployment", "--timeout=4m"]);
        let is_ready = |pod: &Value| {
            let conditions = pod["status"]["conditions"].as_array().into_iter().flatten();
            pod["metadata"]["deletionTimestamp"].is_null()
                && conditions.into_iter().any(|it| it["type"] == "Ready" && it["status"] == "True")
        };
        wait_for("the pods have settled", || {
            Some(self.pods()).filter(|pods| pods.len() == count && pods.iter().all(is_ready))
        })
    }

    #[track_caller]
    pub fn assert_no_restart(&self) {
        for pod in self.pods() {
            let containers =
                ["containerStatuses", "initContainerStatuses"].map(|kind| pod["status"][kind].as_array());
            for container in containers.into_iter().flatten().flatten() {
                assert_eq!(container["restartCount"], 0, "{container}");
            }
        }
    }
}

impl Drop for Release<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for arguments in
                [&["get", "events"][..], &["logs", "--selector=app.kubernetes.io/name=weir", "--tail=15"]]
            {
                let output = self.kubectl_command(arguments).output().unwrap();
                eprintln!("{}", String::from_utf8_lossy(&output.stdout));
            }
        }
        let _ = self.kubectl_command(&["delete", "namespace", &self.scene.name, "--wait=false"]).output();
    }
}

pub fn name_of(pod: &Value) -> &str {
    pod["metadata"]["name"].as_str().unwrap()
}

pub fn address_of(pod: &Value) -> String {
    format!("{}:9464", pod["status"]["podIP"].as_str().unwrap())
}

/// The sum of a metric's series over some pods. One that does not answer adds nothing.
pub fn metric(pods: &[Value], name: &str) -> i64 {
    let scrape = |pod| HTTP.get(format!("http://{}/metrics", address_of(pod))).send().ok()?.text().ok();
    pods.iter().filter_map(scrape).map(|text| process::sum_of(&text, name, "")).sum()
}
