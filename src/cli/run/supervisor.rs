//! Keeps the parts that run in step with those that the file asks for.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use tokio::sync::{oneshot, watch};
use tokio::task::{JoinError, JoinSet};
use tokio_util::sync::CancellationToken;

use super::monitors;
use super::part::Part;
use super::roles::Roles;
use crate::config::Config;
use crate::telemetry::problems::Component;
use crate::telemetry::{leaving, readiness};

pub const START_UP: &str = "start-up";
/// After the drain: time for open calls and the last commit.
const CLOSING: Duration = Duration::from_secs(15);
const RESTART_PAUSE: Duration = Duration::from_secs(5);
/// A part that has run for this long is over its failure.
const STEADY: Duration = Duration::from_secs(10);

struct Running {
    began_under: Arc<Roles>,
    stop: CancellationToken,
}

struct Supervisor {
    wanted: Arc<Roles>,
    latest: watch::Sender<Arc<Config>>,
    running: BTreeMap<Part, Running>,
    tasks: JoinSet<Result<Part>>,
    monitors: JoinSet<()>,
    stop: CancellationToken,
}

/// Runs until `stop`, or until a part panics, which cancels it.
pub async fn serve(mut roles: watch::Receiver<Arc<Roles>>, stop: CancellationToken) -> Result<()> {
    let mut supervisor = Supervisor::start(roles.borrow_and_update().clone(), stop.clone());
    let mut outcome = Ok(());
    while outcome.is_ok() {
        tokio::select! {
            biased;
            () = stop.cancelled() => break,
            Some(ended) = supervisor.tasks.join_next() => {
                outcome = flatten(ended).map(|part| supervisor.handle_end(&part));
            }
            Ok(()) = roles.changed() => supervisor.change_to(roles.borrow_and_update().clone()),
        }
    }
    stop.cancel();
    let all_ended = tokio::time::timeout(supervisor.longest_stop(), async {
        while let Some(ended) = supervisor.tasks.join_next().await {
            outcome = outcome.and(flatten(ended).map(drop));
        }
        outcome
    });
    match all_ended.await {
        Ok(outcome) => outcome,
        Err(_) => {
            bail!("a server did not answer while weir was stopping; what is uncommitted will be read again")
        }
    }
}

fn flatten(ended: Result<Result<Part>, JoinError>) -> Result<Part> {
    ended?
}

fn group_of(part: &Part, roles: &Roles) -> Option<String> {
    if let Part::Route(name) = part { Some(roles.config.routes[name].consumer_group(name)) } else { None }
}

impl Supervisor {
    fn start(roles: Arc<Roles>, stop: CancellationToken) -> Self {
        // Before any task runs, so that `/readyz` never sees a part as ready that has not begun.
        roles.components().iter().for_each(|(name, _)| readiness::wait_for(name));
        monitors::servers(&roles).for_each(|name| Component::new(name).set_ready(false));
        let mut supervisor = Self {
            latest: watch::Sender::new(roles.config.clone()),
            running: BTreeMap::new(),
            tasks: JoinSet::new(),
            monitors: monitors::start(&roles),
            wanted: roles,
            stop,
        };
        supervisor.start_missing();
        Component::new(START_UP).set_ready(true);
        supervisor
    }

    fn longest_stop(&self) -> Duration {
        self.running.values().map(|it| it.began_under.config.drain.0).max().unwrap_or_default() + CLOSING
    }

    fn change_to(&mut self, roles: Arc<Roles>) {
        for (part, running) in &self.running {
            if !roles.keeps(part, &running.began_under) {
                running.stop.cancel();
            }
        }
        self.latest.send_replace(roles.config.clone());
        self.monitors = monitors::start(&roles);
        self.wanted = roles;
        self.start_missing();
    }

    /// A changed part starts only when it has ended, so that it never runs twice in one process.
    fn start_missing(&mut self) {
        for part in self.wanted.parts.keys() {
            // A route that was renamed keeps its consumer group.
            let group = group_of(part, &self.wanted);
            let is_its = |(other, it): (&Part, &Running)| {
                other == part
                    || (group.is_some()
                        && it.stop.is_cancelled()
                        && group_of(other, &it.began_under) == group)
            };
            if self.running.iter().any(is_its) {
                continue;
            }
            self.wanted.components_of(part).iter().for_each(|(name, _)| readiness::admit(name));
            let (roles, stop) = (self.wanted.clone(), self.stop.child_token());
            self.running.insert(part.clone(), Running { began_under: roles.clone(), stop: stop.clone() });
            let (part, latest) = (part.clone(), self.latest.subscribe());
            self.tasks.spawn(async move {
                tokio::select! {
                    outcome = keep_running(&part, &roles, latest, &stop) => outcome?,
                    () = report_if_overdue(&part, &roles, &stop) => {}
                }
                Ok(part)
            });
        }
    }

    fn handle_end(&mut self, part: &Part) {
        let Some(Running { began_under, .. }) = self.running.remove(part) else { return };
        let stays = self.wanted.parts.contains_key(part);
        match part {
            Part::Route(name) => leaving::end_route(name, stays),
            Part::Mirror(name) => leaving::end_mirror(name, stays),
            Part::Worker => {
                let components = began_under.components_of(part);
                leaving::end_worker(components.iter().map(|(name, _)| name.as_str()));
            }
        }
        if self.wanted.config.temporal.external_storage.is_none() {
            Component::new("external_storage").clear_all();
        }
        if !stays {
            tracing::info!(component = %part, "removed");
        }
        self.start_missing();
    }
}

/// A part that fails has given up its partitions, and may begin again. After a panic its calls may still be under way.
async fn keep_running(
    part: &Part,
    roles: &Roles,
    latest: watch::Receiver<Arc<Config>>,
    stop: &CancellationToken,
) -> Result<()> {
    let component = Component::new(part.to_string());
    while !stop.is_cancelled() {
        let mut run = std::pin::pin!(part.run(roles, latest.clone(), stop.clone()));
        let outcome = match tokio::time::timeout(STEADY, &mut run).await {
            Ok(outcome) => outcome,
            Err(_) => {
                component.clear("stopped");
                run.await
            }
        };
        match outcome {
            Err(panic) if panic.is::<oneshot::error::RecvError>() || panic.is::<JoinError>() => {
                return Err(panic);
            }
            Err(error) => component.report("stopped", error.context("it has stopped, and will start again")),
            Ok(()) => {}
        }
        stop.run_until_cancelled(tokio::time::sleep(RESTART_PAUSE)).await;
    }
    Ok(())
}

/// It never returns.
async fn report_if_overdue(part: &Part, roles: &Roles, stop: &CancellationToken) {
    stop.cancelled().await;
    tokio::time::sleep(roles.config.drain.0 + CLOSING).await;
    let why = "it cannot finish stopping while a server does not answer, and a change of it waits for that";
    Component::new(part.to_string()).report("stopping", why);
    std::future::pending().await
}
