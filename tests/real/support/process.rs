//! Child processes, with their output in files. Each is killed when it is dropped.

use std::process::{Child, Command, Stdio};

use tempfile::NamedTempFile;

use super::{HTTP, Value, repository, tool, wait_for};

pub struct Process {
    child: Child,
    name: String,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

pub struct Finished {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{}\n{}", self.stdout, self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn fails(self, code: i32) -> String {
        assert_eq!(self.code, Some(code), "{}\n{}", self.stdout, self.stderr);
        self.stderr
    }
}

pub fn finish(command: &mut Command) -> Finished {
    Process::start(command).wait()
}

pub fn python(script: &str) -> Command {
    let mut command = Command::new(tool("venv/bin/python"));
    command.arg(repository(script)).env("PYTHONUNBUFFERED", "1").env("PYTHONDONTWRITEBYTECODE", "1");
    without_aws_settings(command)
}

/// A developer's own must not send a test elsewhere.
pub fn without_aws_settings(mut command: Command) -> Command {
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"AWS_")) {
        command.env_remove(name);
    }
    command.envs(["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"].map(|name| (name, "/dev/null")));
    command.env("AWS_EC2_METADATA_DISABLED", "true");
    command
}

/// The stand-ins for a schema registry, a codec server, a token endpoint and a collector.
pub fn services(arguments: &[&str]) -> Process {
    Process::start(python("tests/python/services.py").args(arguments))
}

/// A metric with no series yet is 0, so a name that docs/metrics.md lacks must fail.
pub(super) fn sum_of(metrics: &str, name: &str, label: &str) -> i64 {
    let family = name.trim_end_matches("_count").trim_end_matches("_sum");
    let is_listed = |row: String| include_str!("../../../docs/metrics.md").contains(&row);
    assert!(
        is_listed(format!("| `weir_{name}` |")) || is_listed(format!("| `weir_{family}` | histogram")),
        "weir has no metric {name}"
    );
    let series =
        metrics.lines().filter(|line| line.starts_with(&format!("weir_{name}{{")) && line.contains(label));
    series.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap() as i64).sum()
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let (stdout, stderr) = (NamedTempFile::new().unwrap(), NamedTempFile::new().unwrap());
        command.stdin(Stdio::null()).stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap());
        let name: String =
            format!("{:?} {:?}", command.get_program(), command.get_args().collect::<Vec<_>>())
                .chars()
                .take(300)
                .collect();
        Self {
            child: command.spawn().unwrap_or_else(|error| panic!("{name}: {error}")),
            name,
            stdout,
            stderr,
        }
    }

    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.stdout.path()).unwrap()).into()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.stderr.path()).unwrap()).into()
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: i32) {
        // SAFETY: the child has not been waited for, so its ID is still its own.
        assert_eq!(unsafe { libc::kill(self.child.id() as i32, signal) }, 0);
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn wait(mut self) -> Finished {
        let status = wait_for(&format!("{} ends", self.name), || self.child.try_wait().unwrap());
        Finished { code: status.code(), stdout: self.stdout(), stderr: self.log() }
    }

    /// SIGTERM, and a clean exit.
    #[track_caller]
    pub fn stop(self) {
        self.signal(libc::SIGTERM);
        self.wait().ok();
    }

    pub fn kill(self) {}

    #[track_caller]
    pub fn wait_for_log(&self, words: &str) {
        wait_for(&format!("the log has {words:?}"), || self.log().contains(words).then_some(()));
    }

    /// The first address that the process says it listens on.
    pub fn url(&self) -> String {
        wait_for(&format!("{} listens", self.name), || {
            let log = self.log();
            let (address, _) = log.split_once("listening on ")?.1.split_once(['"', '\n'])?;
            Some(address.to_owned())
        })
    }

    pub fn get(&self, path: &str) -> (u16, String) {
        let response = HTTP.get(format!("{}{path}", self.url())).send().unwrap();
        (response.status().as_u16(), response.text().unwrap())
    }

    /// The data of its page.
    pub fn status(&self) -> Value {
        serde_json::from_str(&self.get("/status.json").1).unwrap()
    }

    /// SIGHUP, and the answer to it: `applied` or `refused`.
    #[track_caller]
    pub fn reload(&self, outcome: &str) {
        let before = self.metric("reloads_total", outcome);
        self.signal(libc::SIGHUP);
        self.wait_for_metric("reloads_total", outcome, before + 1);
    }

    #[track_caller]
    pub fn ready(self) -> Self {
        wait_for("weir is ready", || (self.get("/readyz").0 == 200).then_some(()));
        self
    }

    /// The sum of a metric's series that have `label` among their labels.
    pub fn metric(&self, name: &str, label: &str) -> i64 {
        sum_of(&self.get("/metrics").1, name, label)
    }

    /// Items in Temporal. Those of a call that timed out and still landed count as already delivered.
    pub fn delivered(&self) -> i64 {
        self.metric("items_total", "") + self.metric("records_skipped_total", "already_delivered")
    }

    #[track_caller]
    pub fn wait_for_delivered(&self, least: i64) {
        wait_for(&format!("{least} items are delivered"), || (self.delivered() >= least).then_some(()));
    }

    #[track_caller]
    pub fn wait_for_metric(&self, name: &str, label: &str, least: i64) {
        wait_for(&format!("{name} {label} reaches {least}"), || {
            (self.metric(name, label) >= least).then_some(())
        });
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = self.log();
            let last: Vec<String> =
                log.lines().rev().take(25).map(|line| line.chars().take(500).collect()).collect();
            eprintln!("--- {}\n{}", self.name, last.into_iter().rev().collect::<Vec<_>>().join("\n"));
        }
    }
}

#[test]
#[should_panic = "weir has no metric dead_letter_total"]
fn a_metric_that_does_not_exist_fails_the_test() {
    sum_of("", "dead_letter_total", "");
}
