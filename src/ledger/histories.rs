//! Finds workflows' runs and reads their histories, at a rate. None of its calls is billed.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};

use super::rules::Rules;
use super::sightings::{BatchEnd, Run, Seen, Wanted};
use crate::accumulator::{Remains, remains_of};
use crate::bridge::flushed_latest_run;
use crate::config::Config;
use crate::kafka::blocking;
use crate::temporal::api::common::v1::Payloads;
use crate::temporal::api::history::v1::HistoryEvent;
use crate::temporal::api::history::v1::history_event::Attributes;
use crate::temporal::{
    CallError, CallRate, Cause, Clients, Executions, Temporal, backoff, is_quotable, query_time,
};
use crate::wire::accumulator::BATCHES_TOPIC;
use crate::wire::stream::decode_data;

pub const IDS_IN_A_LIST: usize = 100;
const TRIES: u32 = 8;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Depth {
    /// The calls in the listed runs.
    Calls,
    /// Also runs that are not listed yet, activities' batches, and what a run held at a bad end.
    Thorough,
    /// Also batches in the stream.
    Stream,
}

pub struct Namespace {
    temporal: Temporal,
    /// Of closed runs, in milliseconds.
    pub retention: Option<i64>,
}

pub struct Histories {
    pub namespaces: Vec<Namespace>,
    /// For each version of the rules, an index into `namespaces`.
    pub namespace_of: Vec<usize>,
}

impl Histories {
    pub async fn open(config: &Config, rules: &[Rules], rate: u32) -> Result<Self> {
        let (clients, rate) = (Clients::new(&config.temporal)?, Arc::new(CallRate::new(rate.max(1))));
        let mut histories = Self { namespaces: Vec::new(), namespace_of: Vec::new() };
        for rules in rules {
            let temporal = clients.of(&rules.route().namespace)?.limited(Some(rate.clone()));
            let known =
                histories.namespaces.iter().position(|it| it.temporal.namespace() == temporal.namespace());
            histories.namespace_of.push(known.unwrap_or(histories.namespaces.len()));
            if known.is_some() {
                continue;
            }
            let retention = match temporal.retention_millis().await {
                // Earlier rules may name one that is gone, and its histories with it.
                Err(error) if error.cause == Cause::NamespaceMissing && !histories.namespaces.is_empty() => {
                    Some(0)
                }
                retention => {
                    let retention = retention?;
                    temporal.require_current_histories().await?;
                    retention
                }
            };
            histories.namespaces.push(Namespace { temporal, retention });
        }
        Ok(histories)
    }
}

async fn retried<T>(call: impl AsyncFn() -> Result<T, CallError>) -> Result<T, CallError> {
    let mut failures = 0;
    loop {
        failures += 1;
        match call().await {
            Err(error)
                if failures < TRIES
                    && matches!(error.cause, Cause::Unreachable | Cause::Overloaded | Cause::Codec) => {}
            answer => return answer,
        }
        tokio::time::sleep(backoff(failures, Duration::from_secs(5), &mut fastrand::Rng::new())).await;
    }
}

impl Namespace {
    /// By ID, the runs that were open at that time or later.
    pub async fn list(
        &self,
        of: Executions,
        ids: &[&str],
        since: i64,
    ) -> Result<HashMap<String, Vec<String>>> {
        let (plain, odd): (Vec<&str>, Vec<&str>) = ids.iter().partition(|id| is_quotable(id));
        let together =
            (!plain.is_empty()).then(|| format!("{} IN ('{}')", of.id_attribute(), plain.join("', '")));
        let mut runs = HashMap::<_, Vec<_>>::new();
        for condition in together.into_iter().chain(odd.into_iter().map(|id| of.id_condition(id))) {
            let query = format!(
                "{condition} AND (CloseTime >= {} OR ExecutionStatus = 'Running')",
                query_time(since)
            );
            let mut token = Some(Vec::new());
            while let Some(next) = token {
                let (page, next) = match self.list_page(of, &query, next).await {
                    Err(error) if error.cause.leaves_nothing_to_find() => {
                        break;
                    }
                    page => page.context("cannot list the runs")?,
                };
                for (id, run_id) in page.into_iter().filter(|(id, _)| ids.contains(&&**id)) {
                    runs.entry(id).or_default().push(run_id);
                }
                token = Some(next).filter(|next| !next.is_empty());
            }
        }
        Ok(runs)
    }

    async fn list_page(
        &self,
        of: Executions,
        query: &str,
        token: Vec<u8>,
    ) -> Result<(Vec<(String, String)>, Vec<u8>), CallError> {
        if of == Executions::Activities {
            return self.temporal.list_activities(query, token).await;
        }
        let (page, next) = self.temporal.list(query, token).await?;
        Ok((
            page.into_iter().filter_map(|run| run.execution).map(|it| (it.workflow_id, it.run_id)).collect(),
            next,
        ))
    }

    /// Adds the runs of a standalone activity. A closer look finds the latest before it is listed.
    pub async fn read_activities(
        &self,
        id: &str,
        run_ids: &[String],
        seen: &mut Seen,
        wanted: &Wanted<'_>,
        depth: Depth,
    ) -> Result<()> {
        for run_id in run_ids.iter().map(String::as_str).chain((depth > Depth::Calls).then_some("")) {
            let run = match retried(async || self.temporal.describe_activity(id, run_id, true).await).await {
                Err(error) if error.cause.leaves_nothing_to_find() => None,
                run => run.with_context(|| format!("cannot describe the activity {id:?}"))?,
            };
            if let Some(run) = run.filter(|run| !run_id.is_empty() || !run_ids.contains(&run.run_id)) {
                seen.read_activity(&run, self.argument(&run.input).await?.as_deref(), wanted);
            }
        }
        Ok(())
    }

    pub async fn read(
        &self,
        id: &str,
        mut run_ids: Vec<String>,
        wanted: &Wanted<'_>,
        depth: Depth,
    ) -> Result<Seen> {
        let (mut seen, mut read) = (Seen::default(), HashSet::new());
        if depth > Depth::Calls {
            match retried(async || flushed_latest_run(&self.temporal, id).await).await {
                Err(error) if error.cause == Cause::Busy => seen.is_hiding = true,
                Err(error) if error.cause == Cause::NamespaceMissing => {}
                latest => run_ids.extend(latest?.map(|run| run.run_id().to_owned())),
            }
        }
        while let Some(run_id) = run_ids.pop() {
            if run_id.is_empty() || !read.insert(run_id.clone()) {
                continue;
            }
            let outcome = self.read_run(id, &run_id, &mut seen, wanted, depth).await;
            match outcome {
                Err(error) if error.cause == Cause::NotFound => {
                    drop(seen.runs.pop_if(|run| run.started_at == 0))
                }
                outcome => outcome.with_context(|| format!("cannot read the history of {id:?}"))?,
            }
            run_ids
                .extend(seen.runs.last().filter(|_| depth > Depth::Calls).map(|run| run.continues.clone()));
        }
        seen.mark_undone_runs();
        Ok(seen)
    }

    async fn read_run(
        &self,
        id: &str,
        run_id: &str,
        seen: &mut Seen,
        wanted: &Wanted<'_>,
        depth: Depth,
    ) -> Result<(), CallError> {
        seen.runs.push(Run::new(run_id));
        let (index, batches_before) = (seen.runs.len() - 1, seen.batches.len());
        let (mut kept, mut token) = (Vec::new(), Some(Vec::new()));
        while let Some(next) = token {
            let (events, next) =
                retried(async || self.temporal.history(id, run_id, next.clone(), false).await).await?;
            for event in events {
                let reads_batches = depth > Depth::Calls && seen.runs[index].is_accumulator;
                let input = match &event.attributes {
                    Some(Attributes::WorkflowExecutionSignaledEventAttributes(it)) => &it.input,
                    Some(Attributes::ActivityTaskScheduledEventAttributes(it)) if reads_batches => &it.input,
                    _ => &None,
                };
                seen.read(&event, self.argument(input).await?.as_deref(), wanted);
                if depth > Depth::Calls && seen.runs[index].is_accumulator {
                    kept.push(event);
                }
            }
            token = Some(next).filter(|next| !next.is_empty());
        }
        let wants_stream = depth == Depth::Stream && seen.batches.len() == batches_before;
        if !kept.is_empty() && (wants_stream || seen.runs[index].bad_end.is_some()) {
            self.replay(id, kept, seen, wanted).await;
        }
        Ok(())
    }

    /// None where external storage no longer has it.
    async fn argument(&self, input: &Option<Payloads>) -> Result<Option<Vec<u8>>, CallError> {
        if input.is_none() {
            return Ok(None);
        }
        match retried(async || self.temporal.plain(input.clone()).await).await {
            Err(error) if error.cause == Cause::ExternalStorage => Ok(None),
            payloads => Ok(payloads?.into_iter().next().map(|payload| payload.data)),
        }
    }

    /// Of the last run that was read.
    async fn replay(&self, id: &str, events: Vec<HistoryEvent>, seen: &mut Seen, wanted: &Wanted<'_>) {
        let (temporal, workflow_id) = (self.temporal.clone(), id.to_owned());
        let Remains { stream, held } =
            match blocking(move || remains_of(&temporal, &workflow_id, events, 0)).await {
                Ok(remains) => remains,
                Err(error) => return tracing::warn!("cannot replay a run of {id:?}: {error:#}"),
            };
        let batches = stream.items.iter().filter(|event| event.topic == BATCHES_TOPIC);
        for payload in batches.filter_map(|event| decode_data(&event.data).ok()) {
            if let Ok(batch) = serde_json::from_slice(&payload.data) {
                seen.add_batch(batch, (0, 0), BatchEnd::Done, wanted);
            }
        }
        let held =
            held.iter().filter_map(|json| wanted.item(&serde_json::from_str(json.get()).ok()?)).collect();
        if let Some(run) = seen.runs.last_mut() {
            run.held = Some(held);
        }
    }
}
