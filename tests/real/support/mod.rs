//! What the tests share: real servers, weir as a process, and one checker.

mod accounts;
mod aws;
mod broker;
mod browser;
mod certificates;
pub mod checker;
mod engine;
mod kafka;
pub mod kafka_proxy;
pub mod kubernetes;
mod postgres;
mod process;
mod proxy;
mod scene;
mod temporal;
pub mod temporal_services;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU16, Ordering};
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant};

pub use aws::Aws;
pub use browser::Browser;
pub use certificates::certificates;
pub use engine::uses_oldest_servers;
pub use kafka::{Kafka, Outgoing, Seen, Tap};
pub use postgres::Postgres;
pub use process::{Finished, Process, finish, python, services, without_aws_settings};
pub use proxy::{Mode, Proxy};
pub use scene::{Raise, Scene, latest_released_weir, released_weir, weir};
pub use serde_json::{Value, json};
pub use temporal::{Namespace, Run, TemporalServer, is_on_postgres};

/// Long, since it is reached only by a test that fails.
static PATIENCE: LazyLock<Duration> =
    LazyLock::new(|| Duration::from_secs(setting("TEST_PATIENCE_SECONDS", 180)));

/// One for all, since making one reads the system's certificates. It keeps no connection, as servers come and go.
pub static HTTP: LazyLock<reqwest::blocking::Client> = LazyLock::new(|| {
    reqwest::blocking::Client::builder().no_proxy().pool_max_idle_per_host(0).build().unwrap()
});

pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// The address that clients are given for local servers. scripts/with_cluster.py sets one that pods can reach.
pub fn host() -> String {
    std::env::var("TEST_HOST").unwrap_or("127.0.0.1".into())
}

pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Installs it at first use, so that a test needs only its own tools.
pub fn tool(path: &str) -> PathBuf {
    static INSTALLED: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    let name = match path.split('/').collect::<Vec<_>>()[..] {
        ["venv", _, "temporal"] => "temporal",
        ["venv" | "early-sdk", ..] => "python",
        ["bin", name] | [name, ..] => name,
        [] => unreachable!(),
    };
    if !INSTALLED.lock().unwrap().contains(name) {
        assert!(Command::new(repository("scripts/tools")).arg(name).status().unwrap().success(), "no {name}");
        INSTALLED.lock().unwrap().insert(name.into());
    }
    repository(".tools").join(path)
}

/// Below the kernel's own range, so that a port stays free while its server restarts.
pub fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU16> = LazyLock::new(|| fastrand::u16(15_000..30_000).into());
    let ports = std::iter::repeat_with(|| NEXT.fetch_add(1, Ordering::Relaxed));
    ports
        .take(1000)
        .find(|port| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .expect("a free port")
}

#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(started.elapsed() < *PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(
            (started.elapsed() / 10).clamp(Duration::from_millis(20), Duration::from_millis(500)),
        );
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// For a fault that only shows once it has lasted.
pub fn let_last(began: Instant, seconds: u64) {
    std::thread::sleep(Duration::from_secs(seconds).saturating_sub(began.elapsed()));
}

pub fn block_on<F: Future>(future: F) -> F::Output {
    static RUNTIME: LazyLock<tokio::runtime::Runtime> =
        LazyLock::new(|| tokio::runtime::Runtime::new().unwrap());
    RUNTIME.block_on(future)
}

#[track_caller]
pub fn assert_has(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "{word:?} is not in:\n{text}");
    }
}

pub fn json_lines(text: &str) -> Vec<Value> {
    text.lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
}
