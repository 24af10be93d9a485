//! One test's topics, namespace and configuration, and the events that it has sent.

use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use super::*;

/// The binary under test. `make soak` names an optimised one.
pub fn weir() -> Command {
    isolated(Command::new(std::env::var_os("WEIR_BINARY").unwrap_or(env!("CARGO_BIN_EXE_weir").into())))
}

/// The oldest binary that users have, which scripts/tools builds.
pub fn released_weir() -> Command {
    isolated(Command::new(tool("release/debug/weir")))
}

pub fn latest_released_weir() -> Command {
    isolated(Command::new(tool("latest-release/debug/weir")))
}

fn isolated(mut command: Command) -> Command {
    // A developer's own Temporal settings must not send a test elsewhere.
    command
        .env_clear()
        .env("PATH", std::env::var_os("PATH").unwrap())
        .env("HOME", env!("CARGO_TARGET_TMPDIR"))
        .env("AWS_EC2_METADATA_DISABLED", "true");
    command.envs(std::env::var_os("WEIR_LOG").map(|levels| ("WEIR_LOG", levels)));
    command
}

pub struct Scene {
    /// Of the input topic, the route, the mirror and the namespace.
    pub name: String,
    pub kafka: Arc<Kafka>,
    pub temporal: Namespace,
    pub config: Value,
    pub folder: TempDir,
    /// For weir and the Python worker.
    pub environment: Vec<(&'static str, String)>,
    /// Bytes of padding in each event.
    pub padding: usize,
    /// Whether a group's events go to every partition, and not to that of its key.
    pub spreads: bool,
    pub partitions: i32,
    /// Each event's group, by its number.
    pub sent: Mutex<Vec<String>>,
}

/// Sets a flag when it is dropped, so that a thread which watches the flag ends on a panic too.
pub struct Raise<'a>(pub &'a AtomicBool);

impl Drop for Raise<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

pub(super) fn merge(into: &mut Value, patch: Value) {
    match (into, patch) {
        (Value::Object(into), Value::Object(patch)) => {
            patch.into_iter().for_each(|(key, value)| merge(into.entry(key).or_insert(Value::Null), value))
        }
        (into, patch) => *into = patch,
    }
}

impl Scene {
    pub fn new(partitions: i32) -> Self {
        Self::on(Kafka::shared(), TemporalServer::own(), partitions)
    }

    pub fn on(kafka: Arc<Kafka>, temporal: Arc<TemporalServer>, partitions: i32) -> Self {
        static SCENES: AtomicU32 = AtomicU32::new(0);
        // No name begins another, so that a right on a prefix reaches one scene.
        let name = format!("scene{:03}", SCENES.fetch_add(1, Ordering::Relaxed));
        kafka.create_topic(&name, partitions, &[]);
        let temporal = temporal.namespace(&name);
        temporal.register();
        let config = json!({
            "kafka": {"brokers": kafka.brokers, "properties": {"session.timeout.ms": 6000}},
            "temporal": {"address": temporal.server.address, "namespace": name},
            "http": {"listen": "127.0.0.1:0"},
            "routes": {&name: {"topics": [name], "group_key": "value.group", "item_key": "value.id", "accumulator": {"inactivity": "1s"}}},
            "mirrors": {&name: {"query": "WorkflowType = 'weir.Accumulator'", "topic": format!("{name}.out"), "checkpoint_partitions": 2}},
        });
        Self {
            name,
            kafka,
            temporal,
            config,
            folder: TempDir::new().unwrap(),
            environment: Vec::new(),
            padding: 0,
            spreads: false,
            partitions,
            sent: Mutex::default(),
        }
    }

    pub fn with(mut self, patch: Value) -> Self {
        merge(&mut self.config, patch);
        self
    }

    pub fn route(mut self, patch: Value) -> Self {
        let route = &mut self.config["routes"][&self.name];
        merge(route, patch);
        // A busy dev server can lose an activity's task, which then comes again only after this.
        if let Some(Value::Object(activity)) = route.pointer_mut("/accumulator/activity") {
            activity.entry("timeout").or_insert(json!("30s"));
        }
        self
    }

    pub fn mirror(mut self, patch: Value) -> Self {
        merge(&mut self.config["mirrors"][&self.name], patch);
        self
    }

    pub fn padded(self, padding: usize) -> Self {
        Self { padding, ..self }
    }

    pub fn spread(self) -> Self {
        Self { spreads: true, ..self }
    }

    /// Sends weir's calls to Temporal through a proxy.
    pub fn proxied(self) -> (Self, Proxy) {
        let proxy = Proxy::to(&self.temporal.server.address);
        (self.with(json!({"temporal": {"address": proxy.address}})), proxy)
    }

    /// Sends them through tests/python/gateway.py, with one of its options.
    pub fn behind_gateway(self, option: &str) -> (Self, Process) {
        let mut gateway = python("tests/python/gateway.py");
        let gateway = Process::start(
            gateway.arg(&self.temporal.server.address).arg(certificates("")).args(["key", option]),
        );
        let temporal =
            json!({"address": gateway.url(), "api_key": "key", "tls": {"ca_file": certificates("ca.pem")}});
        (self.with(json!({"temporal": temporal})), gateway)
    }

    pub fn file(&self, name: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
        let (draft, path) =
            (tempfile::NamedTempFile::new_in(&self.folder).unwrap(), self.folder.path().join(name));
        std::fs::write(&draft, bytes).unwrap();
        draft.persist(&path).unwrap();
        path
    }

    /// Writes the file that [`run`](Self::run) reads, with this patch.
    pub fn rewrite(&self, patch: &Value) {
        let mut config = self.config.clone();
        merge(&mut config, patch.clone());
        self.file("weir.yaml", config.to_string());
    }

    /// A weir command on this scene's configuration.
    pub fn command(&self, arguments: &[&str]) -> Command {
        self.command_of(weir(), arguments)
    }

    pub fn command_of(&self, mut command: Command, arguments: &[&str]) -> Command {
        command.args(arguments).arg("-c").arg(self.file("weir.yaml", self.config.to_string()));
        command.envs(self.environment.clone());
        command
    }

    pub fn cli(&self, arguments: &[&str]) -> Finished {
        finish(&mut self.command(arguments))
    }

    pub fn run(&self, roles: &str) -> Process {
        let process = Process::start(&mut self.command(&["run", "--role", roles]));
        process.url();
        process
    }

    /// With a file of its own, in which the route has this patch.
    pub fn run_changed(&self, patch: &Value, roles: &str) -> Process {
        let mut config = self.config.clone();
        merge(&mut config["routes"][&self.name], patch.clone());
        let file = self.file("changed.yaml", config.to_string());
        let process = Process::start(weir().args(["run", "--role", roles, "-c"]).arg(file));
        process.url();
        process
    }

    pub fn recreate_topic(&self) {
        block_on(self.kafka.admin.delete_topics(&[&self.name], &Default::default())).unwrap();
        // A broker that lags its controller would else list the old topic as the new one, and write to it.
        wait_until("the topic is gone", || self.kafka.is_unknown(&self.name));
        self.kafka.create_topic(&self.name, self.partitions, &[]);
    }

    /// With a library from tests/preload, which changes what the machine seems to be.
    pub fn run_preloaded(&self, library: &str, roles: &str) -> Process {
        let built = self.folder.path().join(format!("{library}.so"));
        if !built.exists() {
            let source = repository(&format!("tests/preload/{library}.c"));
            let flags = ["-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", "-o"];
            finish(Command::new("cc").args(flags).arg(&built).arg(source)).ok();
        }
        Process::start(self.command(&["run", "--role", roles]).env("LD_PRELOAD", built)).ready()
    }

    pub fn run_all(&self) -> Process {
        Process::start(&mut self.command(&["run"])).ready()
    }

    /// Starts tests/python/worker.py, on the task queue `python`.
    pub fn python_worker(&self) -> Process {
        self.python_worker_with(|_| {})
    }

    pub fn python_worker_with(&self, adjust: impl FnOnce(&mut Command)) -> Process {
        let mut command = python("tests/python/worker.py");
        adjust(command.envs(self.environment.clone()));
        let worker = Process::start(self.temporal.aim(&mut command));
        worker.wait_for_log("polling");
        worker
    }

    pub fn event(&self, group: &str, number: usize) -> Outgoing {
        self.padded_event(group, number, self.padding)
    }

    fn padded_event(&self, group: &str, number: usize, padding: usize) -> Outgoing {
        let value = format!(r#"{{"group":{},"id":{number},"pad":"{}"}}"#, json!(group), "x".repeat(padding));
        Outgoing {
            partition: self.spreads.then_some(fastrand::i32(0..self.partitions)),
            ..Outgoing::of(value).keyed(group)
        }
    }

    /// New events, which the checker will expect, for the groups `g0`, `g1` and so on in turn.
    pub fn events(&self, groups: usize, count: usize) -> Vec<Outgoing> {
        self.events_of((0..count).map(|index| format!("g{}", index % groups)))
    }

    pub fn events_of(&self, groups: impl IntoIterator<Item = String>) -> Vec<Outgoing> {
        self.padded_events_of(groups, self.padding)
    }

    pub fn padded_events_of(
        &self,
        groups: impl IntoIterator<Item = String>,
        padding: usize,
    ) -> Vec<Outgoing> {
        let mut sent = self.sent.lock().unwrap();
        let event = |group: String| {
            sent.push(group.clone());
            self.padded_event(&group, sent.len() - 1, padding)
        };
        groups.into_iter().map(event).collect()
    }

    pub fn produce(&self, records: impl IntoIterator<Item = Outgoing>) {
        self.kafka.produce(&self.name, records);
    }

    pub fn send(&self, groups: usize, count: usize) {
        self.produce(self.events(groups, count));
    }

    pub fn sent_count(&self) -> usize {
        self.sent.lock().unwrap().len()
    }

    /// Produces about `rate` events a second while `act` runs.
    pub fn under_load<T>(&self, groups: usize, rate: usize, act: impl FnOnce() -> T) -> T {
        let done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let (started, mut produced) = (Instant::now(), 0);
                while !done.load(Ordering::Relaxed) {
                    let due = (started.elapsed().as_secs_f64() * rate as f64) as usize;
                    self.produce(
                        self.events_of((produced..due).map(|_| format!("g{}", fastrand::usize(..groups)))),
                    );
                    produced = due;
                    std::thread::sleep(Duration::from_millis(20));
                }
            });
            let _even_on_panic = Raise(&done);
            act()
        })
    }

    /// Under load: waits until `count` more events have been produced.
    pub fn let_pass(&self, count: usize) {
        let target = self.sent_count() + count;
        wait_until("the load has gone on", || self.sent_count() >= target);
    }

    pub fn group(&self) -> String {
        let chosen = self.config["routes"][&self.name]["consumer_group"].as_str();
        chosen.map_or(format!("weir-{}", self.name), String::from)
    }

    pub fn committed(&self) -> i64 {
        self.kafka.committed(&self.group(), &self.name).iter().sum()
    }

    #[track_caller]
    pub fn wait_for_commit(&self) {
        let end: i64 = self.kafka.ends(&self.name, "read_committed").iter().sum();
        wait_until("all is committed", || self.committed() >= end);
    }

    pub fn output(&self) -> Tap {
        self.kafka.tap(&format!("{}.out", self.name))
    }

    pub fn dead_letters(&self) -> Tap {
        self.kafka.tap(&format!("weir.{}.dlq", self.name))
    }

    /// The events of one stream topic, once the mirror has written `count` of them.
    #[track_caller]
    pub fn stream(&self, topic: &str, count: usize) -> Vec<Seen> {
        let of_topic = |records: &[Seen]| {
            records
                .iter()
                .filter(|record| record.header("weir.stream_topic") == topic)
                .cloned()
                .collect::<Vec<_>>()
        };
        of_topic(
            self.output()
                .until(&format!("{count} events are on {topic}"), |records| of_topic(records).len() >= count),
        )
    }

    /// Each item that has come out, with its group, once there are `count`.
    #[track_caller]
    pub fn items(&self, count: usize) -> Vec<(String, Value)> {
        let items = |records: &[Seen]| -> Vec<(String, Value)> {
            let batches = records
                .iter()
                .filter(|record| record.header("weir.stream_topic") == "batches")
                .map(Seen::json);
            batches
                .flat_map(|batch| {
                    batch["items"]
                        .as_array()
                        .unwrap()
                        .iter()
                        .map(|item| (batch["group"].as_str().unwrap().into(), item.clone()))
                        .collect::<Vec<_>>()
                })
                .collect()
        };
        items(self.output().until(&format!("{count} items are out"), |records| items(records).len() >= count))
    }
}
