//! What an operator should know, though weir goes on. Each stands in the log, in a metric and on the page.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::metrics::METRICS;
use super::problems::Problem;
use super::{lock, printable, readiness};

const LOG_PAUSE: Duration = Duration::from_secs(600);

/// By component and cause: the latest message, and when one was last logged.
type Warnings = BTreeMap<(String, &'static str), (String, Instant)>;

static WARNINGS: Mutex<Warnings> = Mutex::new(BTreeMap::new());

pub fn raise(component: &str, cause: &'static str, message: impl std::fmt::Display) {
    let (key, message) = ((component.to_owned(), cause), printable(&format!("{message:#}")));
    let mut warnings = lock(&WARNINGS);
    if readiness::is_removed(component) {
        return;
    }
    let recent = warnings.get(&key).map(|(_, at)| *at).filter(|at| at.elapsed() < LOG_PAUSE);
    let logged_at = recent.unwrap_or_else(|| {
        tracing::warn!(component, cause, "{message}");
        Instant::now()
    });
    warnings.insert(key, (message, logged_at));
    METRICS.warning.with([component, cause]).set(1);
}

pub fn withdraw(component: &str, cause: &'static str) {
    if lock(&WARNINGS).remove(&(component.to_owned(), cause)).is_some() {
        METRICS.warning.with([component, cause]).set(0);
        tracing::info!(component, cause, "recovered");
    }
}

pub fn withdraw_all(component: &str) {
    current().iter().filter(|it| it.component == component).for_each(|it| withdraw(component, it.cause));
}

pub fn current() -> Vec<Problem> {
    let warnings = lock(&WARNINGS);
    let shown = warnings.iter().map(|((component, cause), (message, _))| Problem {
        component: component.clone(),
        cause,
        message: message.clone(),
    });
    shown.collect()
}
