//! Checks of the Temporal namespace and its task queues.

use super::findings::Findings;
use crate::config::{Config, Route};
use crate::temporal::api::enums::v1::TaskQueueType;
use crate::temporal::{Cause, Clients, Owner, Temporal, users_queue};
use crate::wire::to_payload;

/// From here a run's description names its chain.
const OLDEST_RELEASE: (u32, u32) = (1, 25);

fn release(version: &str) -> Option<(u32, u32)> {
    let mut numbers = version.trim_start_matches('v').split('.').map(str::parse);
    Some((numbers.next()?.ok()?, numbers.next()?.ok()?))
}

async fn check_version(temporal: &Temporal, found: &mut Findings) {
    let (major, minor) = OLDEST_RELEASE;
    let version = temporal.server_version().await.unwrap_or_default();
    match release(&version) {
        Some(release) if release >= OLDEST_RELEASE => found.ok(format_args!("Temporal is {version}")),
        Some(_) => {
            let message = format_args!(
                "Temporal {version} is older than {major}.{minor}, the oldest that weir supports"
            );
            found.problem(message, "upgrade the server");
        }
        None => {
            found.warn(format_args!("Temporal does not give its version; weir needs {major}.{minor}"), "")
        }
    }
}

async fn check_standby(temporal: &Temporal, found: &mut Findings) {
    if let Err(error) = temporal.require_current_histories().await {
        found.warn(format_args!("groups would be held after a crash: {error}"), "");
    }
}

/// The signal is for a run that cannot exist, so it changes nothing.
async fn check_right_to_signal(temporal: &Temporal, found: &mut Findings) {
    let run_id = uuid::Uuid::new_v4().to_string();
    let answer = temporal.signal(&format!("weir-check-{run_id}"), &run_id, "check", Vec::new()).await;
    if let Some(error) = answer.err().filter(|error| error.cause == Cause::Denied) {
        let message = format_args!("weir may not signal workflows: {error}");
        found.problem(message, "give its credential write access to the namespace");
    }
}

/// It leaves one small object, always the same.
async fn check_storage(temporal: &Temporal, found: &mut Findings) {
    let Some(storage) = temporal.storage() else { return };
    let owner = Owner { workflow_id: "weir-check".into(), ..Owner::default() };
    let round_trip = async { temporal.fetch(&storage.store(&owner, to_payload(&"check")).await?).await };
    let mend =
        "check temporal.external_storage, and that the credentials allow s3:PutObject and s3:GetObject";
    if found.require(round_trip.await, mend).is_some() {
        found.ok("external storage takes a payload, and gives it back");
    }
}

pub async fn check(config: &Config, found: &mut Findings) {
    let Ok(clients) = Clients::new(&config.temporal) else { return };
    let queues = config.worker_task_queues();
    let mut namespaces: Vec<_> = (config.routes.values().map(|route| &route.namespace))
        .chain(config.mirrors.values().map(|mirror| &mirror.namespace))
        .chain(queues.iter().map(|(namespace, _)| namespace))
        .collect();
    if namespaces.is_empty() {
        namespaces.push(&None);
    }
    for (name, temporal) in found.require(clients.of_each(namespaces), "").unwrap_or_default() {
        let is_here = |namespace: &Option<String>| clients.name_of(namespace) == name;
        let mut part = config.clone();
        part.routes.retain(|_, route| is_here(&route.namespace));
        part.mirrors.retain(|_, mirror| is_here(&mirror.namespace));
        let own = queues.iter().filter(|(namespace, _)| is_here(namespace)).map(|(_, queue)| queue.as_str());
        check_namespace(&part, own.collect(), temporal, found).await;
    }
}

/// `config` has only the routes and mirrors of that namespace, and `own` are the task queues that weir serves there.
async fn check_namespace(config: &Config, own: Vec<&str>, temporal: Temporal, found: &mut Findings) {
    if let Err(error) = temporal.ping().await {
        let mend = match error.cause {
            Cause::NamespaceMissing => {
                "create the namespace, or fix temporal.namespace or the route's or mirror's own"
            }
            Cause::Denied => "check temporal.api_key, or the client certificate",
            _ => "check temporal.address and temporal.tls",
        };
        return found.problem(error, mend);
    }
    found.ok(format_args!(
        "Temporal answers at {}, and has the namespace {}",
        temporal.address(),
        temporal.namespace()
    ));
    check_version(&temporal, found).await;
    check_standby(&temporal, found).await;
    if found.require(temporal.probe().await, "check Temporal's history service and its database").is_none() {
        return;
    }
    if !config.routes.is_empty() || config.mirrors.values().any(|mirror| mirror.ack_signal.is_some()) {
        check_right_to_signal(&temporal, found).await;
    }
    if config.routes.values().flat_map(Route::by_case).any(|case| case.delivery.starts_activities())
        && found.require(temporal.describe_activity("weir-check", "", false).await, "").is_some()
    {
        found.ok("Temporal has standalone activities");
    }
    if let Some(codec) = temporal.codec() {
        let encoded = codec.apply("encode", vec![to_payload(&"check")]).await;
        if found.require(encoded, "check temporal.codec").is_some() {
            found.ok("the codec server answers");
        }
    }
    check_storage(&temporal, found).await;
    let mut queues: std::collections::BTreeSet<_> =
        own.into_iter().map(|queue| (queue, TaskQueueType::Workflow, true)).collect();
    for (queue, kind) in config.routes.values().flat_map(Route::by_case).filter_map(users_queue) {
        match queue.fixed() {
            Some(name) => _ = queues.insert((name, kind, false)),
            None => found
                .ok(format_args!("records choose the task queue {queue}, so its pollers are not checked")),
        }
    }
    for (queue, kind, is_own) in queues {
        let tasks = if kind == TaskQueueType::Activity { "activities" } else { "workflows" };
        let none = format!("the task queue {queue} has no poller for {tasks}");
        let pollers = temporal.pollers(queue, kind).await;
        let pollers =
            pollers.map_err(|error| format!("cannot list the pollers of the task queue {queue}: {error}"));
        match found.require(pollers, "check Temporal's matching service").map(|pollers| pollers.len()) {
            Some(0) if is_own => found.warn(none, "`weir run` starts one, in the worker role"),
            Some(0) => found.problem(none, "start your worker, or fix the route's `task_queue`"),
            Some(_) => found.ok(format_args!("the task queue {queue} has a poller for {tasks}")),
            None => {}
        }
    }
    for (name, mirror) in &config.mirrors {
        let Some(query) = &mirror.query else { continue };
        let listed = temporal.list(&format!("({query})"), Vec::new()).await;
        let listed = listed.map_err(|error| format!("mirrors.{name}.query: {error}"));
        let mend = "try it with `temporal workflow list --query`, and leave out ORDER BY";
        if found.require(listed, mend).is_some() {
            found.ok(format_args!("Temporal accepts the query of the mirror {name}"));
        }
    }
}
