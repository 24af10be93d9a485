//! What is wrong now. Each problem is logged once, and stands in a metric and on the page until it clears.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::metrics::METRICS;
use super::{lock, printable, readiness};

/// A problem that comes and goes is logged no more often than this.
const LOG_PAUSE: Duration = Duration::from_secs(60);
/// Longer than Kafka takes to notice a dead broker and move its work.
pub const GRACE: Duration = Duration::from_secs(30);

struct ProblemState {
    message: Option<String>,
    logged_at: Instant,
    /// Whether the log's last word on it is that it is wrong.
    announced: bool,
}

static PROBLEMS: Mutex<BTreeMap<(String, &'static str), ProblemState>> = Mutex::new(BTreeMap::new());
/// Failures that may yet pass by themselves, and when each began.
static FAILING: Mutex<BTreeMap<(String, &'static str), Instant>> = Mutex::new(BTreeMap::new());

#[derive(Serialize)]
pub struct Problem {
    pub component: String,
    pub cause: &'static str,
    pub message: String,
}

/// A part of weir that can be unready or have problems, such as `kafka` or `route/orders`.
#[derive(Clone)]
pub struct Component(String);

impl Component {
    pub fn new(name: impl Into<String>) -> Self {
        Self(name.into())
    }

    pub fn name(&self) -> &str {
        &self.0
    }

    pub fn report(&self, cause: &'static str, message: impl std::fmt::Display) {
        let message = printable(&format!("{message:#}"));
        let mut problems = lock(&PROBLEMS);
        if readiness::is_removed(&self.0) {
            return;
        }
        readiness::note_problem(&self.0);
        let (logged_at, announced) = match problems.get(&(self.0.clone(), cause)) {
            Some(state) if state.announced || state.logged_at.elapsed() < LOG_PAUSE => {
                (state.logged_at, state.announced)
            }
            _ => {
                tracing::error!(component = self.0, cause, "{message}");
                (Instant::now(), true)
            }
        };
        problems
            .insert((self.0.clone(), cause), ProblemState { message: Some(message), logged_at, announced });
        METRICS.problem.with([&self.0, cause]).set(1);
    }

    /// For the answer to an operator's act, which is logged each time.
    pub fn report_anew(&self, cause: &'static str, message: impl std::fmt::Display) {
        lock(&PROBLEMS).remove(&(self.0.clone(), cause));
        self.report(cause, message);
    }

    /// Only warns, until the failure has come again and again for [`GRACE`] with no [`clear`](Self::clear).
    pub fn report_if_lasting(&self, cause: &'static str, message: impl std::fmt::Display) {
        let since = *lock(&FAILING).entry((self.0.clone(), cause)).or_insert_with(|| {
            self.warn(cause, &message);
            Instant::now()
        });
        if since.elapsed() >= GRACE {
            self.report(cause, message);
        }
    }

    pub fn warn(&self, cause: &'static str, message: impl std::fmt::Display) {
        tracing::warn!(component = self.0, cause, "trying again: {}", printable(&format!("{message:#}")));
    }

    pub fn clear(&self, cause: &str) {
        self.clear_where(|known| known == cause);
    }

    pub fn clear_all(&self) {
        self.clear_where(|_| true);
    }

    pub fn clear_where(&self, chosen: impl Fn(&str) -> bool) {
        lock(&FAILING).retain(|(component, cause), _| *component != self.0 || !chosen(cause));
        for ((component, cause), state) in lock(&PROBLEMS).iter_mut() {
            if *component == self.0 && chosen(cause) && state.message.take().is_some() {
                METRICS.problem.with([component, cause]).set(0);
                if std::mem::take(&mut state.announced) {
                    tracing::info!(component, cause, "recovered");
                }
            }
        }
    }

    /// Reports an error, or clears the problem on success.
    pub fn track<T>(&self, cause: &'static str, result: Result<T, impl std::fmt::Display>) -> Option<T> {
        result.inspect(|_| self.clear(cause)).map_err(|error| self.report(cause, error)).ok()
    }

    pub fn set_ready(&self, ready: bool) {
        readiness::set_ready(&self.0, ready);
    }
}

pub fn current() -> Vec<Problem> {
    let open = |((component, cause), state): (&(String, &'static str), &ProblemState)| {
        Some(Problem { component: component.clone(), cause, message: state.message.clone()? })
    };
    lock(&PROBLEMS).iter().filter_map(open).collect()
}
