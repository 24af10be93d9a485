//! Sends chosen records through their route. The choice is stored first, so a command that is run again goes on with it.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::task::block_in_place;
use tokio_util::sync::CancellationToken;

use super::Connected;
use crate::bridge::Replay;
use crate::cli::{progress, usage};
use crate::control::JOB;
use crate::telemetry::board::{self, RouteView};
use crate::telemetry::now_millis;
use crate::temporal::Clients;
use crate::wire::control::{Job, JobPart, VERSION, hashed};
use crate::wire::{OffsetSet, Records, WorkflowHash, to_json};

/// A job is one Kafka record.
const MOST_BYTES: usize = 900 << 10;
/// Each takes two bytes or more.
const MOST_RUNS: usize = MOST_BYTES / 2;
const TOO_MANY: &str = "these records are too many and too scattered for one command; choose a shorter time with --from and --to";

/// Records of each partition must be added in the order of their offsets.
#[derive(Default)]
pub struct Choice {
    parts: BTreeMap<(String, i32, Option<WorkflowHash>), OffsetSet>,
    runs: usize,
}

impl Choice {
    /// With a workflow, only its events of the record are sent.
    pub fn add(
        &mut self,
        (topic, partition, offset): (&str, i32, i64),
        workflow: Option<WorkflowHash>,
    ) -> Result<()> {
        let offsets = self.parts.entry((topic.into(), partition, workflow)).or_default();
        self.runs += usize::from(offsets.runs().is_empty() || offsets.span().end < offset);
        offsets.push(offset);
        ensure!(self.runs <= MOST_RUNS, TOO_MANY);
        Ok(())
    }
}

impl Connected {
    /// By name. It blocks.
    pub fn jobs(&self, kind: &str) -> Result<BTreeMap<String, Job>> {
        let mut jobs = self.control().entries(JOB)?;
        jobs.retain(|name, _| name.starts_with(kind));
        Ok(jobs)
    }

    /// Empty where the topic is gone, or the broker gives no IDs. It blocks.
    pub fn topic_id(&self, topic: &str) -> Result<String> {
        Ok(self.cluster.describe(topic)?.map_or(String::new(), |info| info.id))
    }

    /// With none it is removed. It blocks.
    pub fn store(&self, name: &str, job: Option<&Job>) -> Result<()> {
        let json = job.map(to_json);
        ensure!(json.as_ref().is_none_or(|json| json.len() <= MOST_BYTES), TOO_MANY);
        self.control().put(JOB, name, json.as_deref()).map(drop).with_context(|| self.cannot_write())
    }

    /// It follows the `last` of that name. It blocks.
    pub fn begin(&self, name: &str, last: Option<&Job>, choice: Choice, count: u64) -> Result<Job> {
        let mut ids = BTreeMap::new();
        let mut parts = Vec::new();
        for ((topic, partition, workflow), offsets) in choice.parts {
            if !ids.contains_key(&topic) {
                ids.insert(topic.clone(), self.topic_id(&topic)?);
            }
            parts.push(JobPart {
                topic_id: ids[&topic].clone(),
                records: Records { topic, partition, offsets },
                workflow,
            });
        }
        // Two who give one command at once get one consumer group, and so send nothing twice.
        let identity = to_json(&(name, last.map(|job| &job.id), &parts));
        let id = hashed("", &String::from_utf8_lossy(&identity))[1..13].to_owned();
        let job = Job { version: VERSION, id, begun_at: now_millis(), is_done: false, count, parts };
        self.store(name, Some(&job)).map(|()| job)
    }

    /// Returns the job as it is once it is done.
    pub async fn finish(&self, mut job: Job, is_redelivery: bool, stop: &CancellationToken) -> Result<Job> {
        block_in_place(|| self.drop_lost_parts(&mut job.parts))?;
        if !job.parts.is_empty() {
            self.replay(Replay::of_job(&self.name, &job, is_redelivery), job.count, stop).await?;
        }
        Ok(Job { is_done: !stop.is_cancelled(), ..job })
    }

    /// A recreated topic has other records at their offsets. It blocks.
    pub fn drop_lost_parts(&self, parts: &mut Vec<JobPart>) -> Result<()> {
        let mut topics = Vec::from_iter(parts.iter().map(|part| part.records.topic.clone()));
        topics.sort();
        topics.dedup();
        for topic in topics {
            let (id, before) = (self.cluster.describe(&topic)?.map(|info| info.id), parts.len());
            parts.retain(|part| part.records.topic != topic || Some(&part.topic_id) == id.as_ref());
            if parts.len() < before {
                tracing::warn!(
                    route = self.name,
                    "the topic {topic} was deleted after records of it were chosen, so those are left out"
                );
            }
        }
        Ok(())
    }

    /// What this process has sent and refused.
    pub fn sent(&self) -> RouteView {
        board::read().routes.remove(&self.name).unwrap_or_default()
    }

    pub async fn replay(&self, replay: Replay, length: u64, stop: &CancellationToken) -> Result<()> {
        let clients = Clients::new(&self.config.temporal).map_err(usage)?;
        clients.of(&self.route().namespace)?.ping().await?;
        let bar = progress(length, "records")?;
        let show = async {
            loop {
                tokio::time::sleep(Duration::from_millis(250)).await;
                let sent = self.sent();
                bar.set_position(sent.items + sent.dead_letters);
            }
        };
        tokio::select! {
            outcome = replay.run(&self.config, self.cluster.clone(), clients, stop.clone()) => outcome?,
            () = show => {}
        }
        bar.finish_and_clear();
        Ok(())
    }
}
