//! All that is wrong or unusual in one list, the worst first. The page's headline is its first entry.

use serde::{Deserialize, Serialize};

use super::board::{Board, Held, RouteView, TaskQueueView};
use super::{counted, losses, now_millis, problems, readiness, warnings};

/// An idle worker polls again every minute.
const SILENT_SECONDS: i64 = 90;
const LONG_BACKLOG_SECONDS: i64 = 30;
/// As long as their alert fires.
const RECENT_DEAD_LETTER_MILLIS: i64 = 600_000;
const PAUSED: &str = "paused";

/// The worst first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    Loss,
    Problem,
    Paused,
    /// Also a level of a later release.
    #[serde(other)]
    Warning,
}

#[derive(Clone, Deserialize, Serialize)]
pub struct Concern {
    pub level: Level,
    /// Empty for the whole process.
    pub component: String,
    pub cause: String,
    pub message: String,
    /// The name of its alert in the runbook, where it has one.
    pub runbook: Option<String>,
}

impl Concern {
    pub fn new(level: Level, component: &str, cause: &str, message: impl std::fmt::Display) -> Self {
        let (component, cause) = (component.into(), cause.into());
        Self { level, component, cause, message: format!("{message:#}"), runbook: None }
    }

    pub fn of_pause(component: &str, is_whole: bool, groups: &[String]) -> Option<Self> {
        let message = match groups {
            _ if is_whole => "the route is paused".into(),
            [] => return None,
            [only] => format!("the group {only} is paused"),
            [first, ..] => format!("{} groups are paused, such as {first}", groups.len()),
        };
        Some(Self::new(Level::Paused, component, PAUSED, message).see("WeirPaused"))
    }

    pub fn see(self, section: &str) -> Self {
        Self { runbook: Some(section.into()), ..self }
    }
}

pub fn current(board: &Board) -> Vec<Concern> {
    let mut concerns = Vec::from_iter(losses::recent().into_iter().map(of_loss));
    let (unready, problems) = (readiness::unready(), problems::current());
    if !unready.is_empty() {
        concerns.push(Concern::new(
            Level::Problem,
            "",
            "unready",
            format_args!("not ready: {}", unready.join(", ")),
        ));
    }
    for problem in &problems {
        let concern = Concern::new(Level::Problem, &problem.component, problem.cause, &problem.message);
        concerns.push(concern.see(section_of(board, &problem.component, problem.cause)));
    }
    for concern in of_board(board) {
        // A hold that has lasted is among the problems.
        if !problems.iter().any(|it| it.component == concern.component && it.cause == concern.cause) {
            concerns.push(concern);
        }
    }
    concerns.extend(
        warnings::current()
            .iter()
            .map(|it| Concern::new(Level::Warning, &it.component, it.cause, &it.message)),
    );
    for name in readiness::idle() {
        if !unready.contains(&name) && problems.iter().all(|problem| problem.component != name) {
            concerns.push(Concern::new(
                Level::Warning,
                &name,
                "not_running",
                "it is starting, stopping or waiting",
            ));
        }
    }
    concerns.sort_by_key(|concern| concern.level);
    concerns
}

fn of_loss((component, count): (String, u64)) -> Concern {
    let (cause, what, section) = if component.starts_with("mirror/") {
        (
            "gap",
            format!("GAP: {} could not be copied", counted(count, "range of events", "ranges of events")),
            "WeirMirrorGap",
        )
    } else {
        ("records_lost", format!("RECORDS LOST: up to {count}"), "WeirRecordsLost")
    };
    Concern::new(Level::Loss, &component, cause, format_args!("{what}; the log says which and why"))
        .see(section)
}

fn section_of(board: &Board, component: &str, cause: &str) -> &'static str {
    let has_cause = |rows: &[Held]| rows.iter().any(|row| row.reason == cause);
    match component.split_once('/') {
        Some(("route", _)) if cause == "retention" => "WeirRetentionNear",
        Some(("route", name)) if board.routes.get(name).is_some_and(|it| has_cause(&it.held)) => {
            "WeirLanesHeld"
        }
        Some(("mirror", name)) if board.mirrors.get(name).is_some_and(|it| has_cause(&it.stuck)) => {
            "WeirMirrorStuck"
        }
        _ => "WeirProblem",
    }
}

fn of_board(board: &Board) -> Vec<Concern> {
    let mut concerns = Vec::from_iter(board.task_queues.iter().filter_map(of_task_queue));
    for batch in board.stalled_batches.values().flatten() {
        let (level, why) = match batch.is_failing {
            true => (Level::Problem, "its activity is failing"),
            false => (Level::Warning, "no worker has taken its activity; they are busy or have stopped"),
        };
        let message = format_args!("a batch has waited {} s, and {why}", batch.seconds);
        let concern = Concern::new(level, &format!("route/{}", batch.route), "activity_stalled", message);
        concerns.push(concern.see("WeirActivityStalled"));
    }
    concerns.extend(board.routes.iter().flat_map(|(name, route)| of_route(&format!("route/{name}"), route)));
    for (name, mirror) in &board.mirrors {
        concerns.extend(mirror.stuck.first().map(|row| {
            let message = format_args!("the workflow {} cannot be copied: {}", row.workflow_id, row.detail);
            Concern::new(Level::Warning, &format!("mirror/{name}"), row.reason, message)
                .see("WeirMirrorStuck")
        }));
    }
    concerns
}

pub fn of_task_queue(queue: &TaskQueueView) -> Option<Concern> {
    let TaskQueueView { namespace, name, tasks, backlog_seconds, .. } = queue;
    let unsure = format!("the workers of the task queue {name} are busy or have stopped");
    let (level, cause, message) = match queue.last_poll_seconds() {
        None if *tasks == "activities" => {
            let message = format!(
                "no worker polls the task queue {name} for {tasks}: none runs, or all have been busy for five minutes"
            );
            (Level::Problem, "no_worker", message)
        }
        None => (Level::Problem, "no_worker", format!("no worker polls the task queue {name} for {tasks}")),
        Some(_) if *backlog_seconds >= LONG_BACKLOG_SECONDS => {
            (Level::Warning, "backlog", format!("{unsure}: {tasks} have waited {backlog_seconds} s"))
        }
        Some(seconds) if seconds >= SILENT_SECONDS => {
            (Level::Warning, "silent", format!("{unsure}: none has polled for {tasks} in {seconds} s"))
        }
        Some(_) => return None,
    };
    let concern = Concern::new(level, &format!("namespace/{namespace}"), cause, message);
    Some(if *tasks == "activities" { concern.see("WeirActivityStalled") } else { concern })
}

fn of_route(component: &str, route: &RouteView) -> Vec<Concern> {
    let mut concerns = Vec::from_iter(Concern::of_pause(component, route.paused, &route.paused_groups));
    let warning = |cause, message: String| Concern::new(Level::Warning, component, cause, message);
    if let Some(row) = route.held.iter().find(|row| row.reason != PAUSED) {
        let message = format!("the workflow {} is held: {}", row.workflow_id, row.detail);
        concerns.push(warning(row.reason, message).see("WeirLanesHeld"));
    }
    if route.missing_workflows > 0 {
        let workflows = counted(route.missing_workflows as u64, "workflow", "workflows");
        let message = format!("records wait for {workflows} with no open run");
        concerns.push(warning("no_workflow", message).see("WeirGroupBehind"));
    }
    if route.set_aside.iter().any(|row| row.reason == "rate") {
        let message = "a group is set aside, and behind its neighbours".into();
        concerns.push(warning("set_aside", message).see("WeirGroupBehind"));
    }
    let latest = route.recent_dead_letters.front();
    if let Some(letter) = latest.filter(|it| now_millis() - it.written_at < RECENT_DEAD_LETTER_MILLIS) {
        let message = format!("it has written dead letters, the last with the cause {}", letter.cause);
        concerns.push(warning("dead_letters", message).see("WeirDeadLetters"));
    }
    concerns
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_is_shown_as_a_pause_and_not_as_a_hold() {
        let messages = |paused, groups: &[&str]| {
            let paused_groups = groups.iter().map(|group| group.to_string()).collect();
            let held = vec![Held { reason: PAUSED, ..Held::default() }];
            let concerns =
                of_route("route/r", &RouteView { paused, paused_groups, held, ..RouteView::default() });
            Vec::from_iter(concerns.into_iter().map(|concern| concern.message))
        };
        assert_eq!(messages(true, &["a"]), ["the route is paused"]);
        assert_eq!(messages(false, &["a"]), ["the group a is paused"]);
        assert_eq!(messages(false, &["a", "b"]), ["2 groups are paused, such as a"]);
    }
}
