//! What an operator sees: logs, metrics, traces, problems and the status page.

pub mod actions;
pub mod board;
pub mod concerns;
pub mod http;
pub mod leaving;
pub mod losses;
pub mod metrics;
pub mod problems;
pub mod readiness;
pub mod trace;
pub mod warnings;

use std::io::IsTerminal;
use std::sync::{Mutex, MutexGuard, PoisonError};

use tracing_subscriber::EnvFilter;

/// Logs go to standard error: as text on a terminal, and else as JSON. `WEIR_LOG` or `RUST_LOG` sets the levels.
pub fn init_logs(level: &str) {
    let chosen = std::env::var("WEIR_LOG").or_else(|_| std::env::var("RUST_LOG"));
    // These libraries log on every retry what weir reports once.
    let filter = EnvFilter::new(
        chosen.unwrap_or_else(|_| format!("error,weir={level},temporalio_client=off,rdkafka::consumer=off")),
    );
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr);
    if std::io::stderr().is_terminal() {
        logs.with_target(false).init()
    } else {
        logs.json().flatten_event(true).init()
    }
}

/// Locks state that is whole after every statement, so that another thread's panic does not spread.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn now_millis() -> i64 {
    chrono::Utc::now().timestamp_millis()
}

/// The number with its noun.
pub fn counted(count: u64, one: &str, several: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { several })
}

/// Escapes control characters, so that users' text cannot forge a log line or drive a terminal.
pub fn printable(text: &str) -> String {
    let shown = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.to_string() };
    text.chars().map(shown).collect()
}
