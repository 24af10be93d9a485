//! What Temporal knows of the file's namespaces and task queues.

use anyhow::Result;
use futures::future::join_all;
use futures::{StreamExt, stream};

use crate::config::Config;
use crate::telemetry::board::TaskQueueView;
use crate::telemetry::concerns::{self, Concern, Level};
use crate::temporal::{CallError, Clients, Temporal, needed_queues};

const CALLS_AT_ONCE: usize = 8;

pub async fn read(config: &Config, clients: &Clients) -> Result<(Vec<TaskQueueView>, Vec<Concern>)> {
    let (own_queues, mut concerns) = (config.worker_task_queues(), Vec::new());
    let mut namespaces = clients.of_each(
        (config.routes.values().map(|route| &route.namespace))
            .chain(config.mirrors.values().map(|mirror| &mirror.namespace))
            .chain(own_queues.iter().map(|(namespace, _)| namespace)),
    )?;
    let mut probes = join_all(namespaces.values().map(Temporal::probe)).await.into_iter();
    namespaces.retain(|name, _| {
        let Some(Err(error)) = probes.next() else { return true };
        concerns.push(of_failure(name, &error));
        false
    });
    let needed = needed_queues(config, clients);
    let looks =
        needed.iter().filter_map(|queue| {
            let temporal = namespaces.get(&queue.namespace)?;
            Some(async move {
                temporal.look_at(queue).await.map_err(|error| of_failure(&queue.namespace, &error))
            })
        });
    let mut views = Vec::new();
    for look in stream::iter(looks).buffered(CALLS_AT_ONCE).collect::<Vec<_>>().await {
        match look {
            Ok(view) => {
                concerns.extend(concerns::of_task_queue(&view));
                views.push(view);
            }
            Err(concern) => concerns.push(concern),
        }
    }
    Ok((views, concerns))
}

fn of_failure(namespace: &str, error: &CallError) -> Concern {
    Concern::new(Level::Problem, &format!("namespace/{namespace}"), error.cause.label(), error)
        .see("WeirProblem")
}
