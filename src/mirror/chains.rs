//! Which chain a run belongs to, and how a visit gets from one run to the next.

use base64::prelude::*;
use sha2::{Digest, Sha256};

use super::roster::{Reading, Stuck};
use super::visit::Visit;
use super::writer::Output;
use crate::telemetry::now_millis;
use crate::temporal::{Description, Inheritance, PageSize, Successor, millis, query_time};
use crate::wire::checkpoint::{CLOSED_TOPIC, Checkpoint, Closed, VERSION};
use crate::wire::stream::{self, Event};
use crate::wire::{JSON_PLAIN, to_json};

/// Runs placed in one visit, so that one workflow's past does not hold a turn for long.
const PLACED_AT_ONCE: usize = 16;

/// Checkpoints hold this. It covers the payload's bytes, since its metadata may be written in any order.
pub fn fingerprint(event: &Event) -> String {
    let data = stream::decode_data(&event.data).unwrap_or_default().data;
    BASE64_STANDARD.encode(&Sha256::new_with_prefix(&event.topic).chain_update(data).finalize()[..12])
}

fn move_on(chain: &mut Checkpoint, Successor { run_id, inheritance }: Successor) {
    let (run_offset, offset) = inheritance.offsets(chain.run_offset, chain.offset);
    if offset != chain.offset {
        chain.last_event = None;
    }
    chain.run_id = run_id;
    chain.run_offset = run_offset;
    chain.offset = offset;
}

/// Past a run whose end was not read, and so is not known to be where the next begins.
fn skip_to(chain: &mut Checkpoint, successor: Successor) {
    let may_carry_on = successor.inheritance == Inheritance::Perhaps;
    move_on(chain, successor);
    if may_carry_on {
        chain.run_offset = None;
    }
}

impl Visit<'_> {
    /// Finds the chain of each newly listed run. Returns the last description, which may save a call.
    pub(super) async fn place_runs(&mut self) -> Result<Option<Description>, Stuck> {
        let mut last = None;
        for _ in 0..PLACED_AT_ONCE {
            let Some(listed) = self.followed.unplaced.last().cloned() else { break };
            last = self.plan.temporal().await.describe(self.workflow_id, &listed.run_id).await?;
            // A run that is listed but deleted gets a chain too, so that its loss is reported.
            let first_run_id = match &last {
                Some(run) => self.plan.temporal.first_run_id(self.workflow_id, run).await?,
                None => listed.run_id.clone(),
            };
            self.followed.unplaced.pop();
            self.followed.runs.insert(listed.run_id, (first_run_id.clone(), listed.started_at));
            if self.followed.chains.iter().all(|chain| chain.first_run_id != first_run_id) {
                let (workflow_id, run_id) = (listed.workflow_id, first_run_id.clone());
                self.followed.unstored.push(first_run_id.clone());
                self.followed.chains.push(Checkpoint {
                    version: VERSION,
                    workflow_id,
                    first_run_id,
                    started_at: listed.started_at,
                    run_id,
                    run_since: 0,
                    run_offset: Some(0),
                    offset: 0,
                    last_event: None,
                    finished_at: None,
                });
                self.followed.reading = Reading::default();
            }
        }
        Ok(last)
    }

    /// A chain that its first visit left with no checkpoint would keep the horizon from moving.
    pub(super) async fn store_new_chains(&mut self) -> Result<(), Stuck> {
        let is_unstored = |chain: &&Checkpoint| self.followed.unstored.contains(&chain.first_run_id);
        for chain in self.followed.chains.iter().filter(is_unstored).cloned().collect::<Vec<_>>() {
            self.commit(Vec::new(), &chain).await?;
        }
        Ok(())
    }

    /// A workflow may continue as new with a fresh stream, whose offsets start again. Where its history
    /// does not tell, that shows in the last event copied.
    pub(super) async fn inherits_stream(
        &mut self,
        run: &Description,
        chain: &Checkpoint,
    ) -> Result<bool, Stuck> {
        let went_back = self.followed.reading.went_back;
        // An accumulator always carries its stream over. A reset can shorten it, which `fetch_page` must still see.
        let is_sure = !went_back && (run.is_accumulator() || self.followed.reading.has_stream_of(chain));
        let (false, Some(last), Some(from_offset)) =
            (is_sure, &chain.last_event, chain.offset.checked_sub(1))
        else {
            return Ok(true);
        };
        let page = self
            .plan
            .temporal()
            .await
            .stream_page(self.workflow_id, run, from_offset, &mut PageSize::Usual)
            .await?;
        let differs = page
            .items
            .first()
            .is_some_and(|event| event.offset == from_offset && fingerprint(event) != *last);
        if went_back && run.is_open() && page.next_offset < chain.offset {
            return Err(self.followed.reading.note_going_back(page.next_offset, chain.offset));
        }
        self.followed.reading.went_back = false;
        self.followed.reading.inherits = !differs && page.next_offset >= chain.offset;
        Ok(self.followed.reading.inherits)
    }

    /// Moves on to the run that follows a closed one, or finishes the chain.
    pub(super) async fn leave_run(
        &self,
        run: &Description,
        next: &mut Checkpoint,
        events: &mut Vec<Output>,
    ) -> Result<(), Stuck> {
        match self.plan.temporal().await.successor(self.workflow_id, run).await? {
            Some(successor) => {
                let starts_again =
                    matches!(successor.inheritance, Inheritance::Rerun | Inheritance::SameInput);
                if starts_again && next.run_offset.is_none() {
                    let runs = [next.first_run_id.as_str(), &next.run_id];
                    let is_as_first =
                        self.plan.temporal().await.have_same_input(self.workflow_id, runs).await?;
                    next.run_offset = is_as_first.then_some(0);
                }
                next.run_since = millis(run.info.close_time);
                move_on(next, successor);
            }
            None => self.finish(next, run.state(), millis(run.info.close_time), events),
        }
        Ok(())
    }

    /// No worker will answer for the run, so the rest of its chain goes on. The last of a chain holds none up, and waits.
    pub(super) async fn skip_drained_run(
        &self,
        run: &Description,
        next: &mut Checkpoint,
        stuck: Stuck,
    ) -> Result<String, Stuck> {
        let successor = self.plan.temporal().await.successor(self.workflow_id, run).await?.ok_or(stuck)?;
        let gap = format!(
            "the run {} is pinned to a drained worker version; its stream offsets from {} on are copied only if the next run carries them",
            next.run_id, next.offset
        );
        next.run_since = millis(run.info.close_time);
        skip_to(next, successor);
        Ok(gap)
    }

    /// Retention has deleted the run. The next surviving run of its chain may still carry its events.
    pub(super) async fn skip_deleted_run(
        &mut self,
        next: &mut Checkpoint,
        events: &mut Vec<Output>,
    ) -> Result<Option<String>, Stuck> {
        let later = format!("StartTime >= {}", query_time(next.run_since));
        let gap = format!(
            "the run {} was deleted; stream offsets from {} on, if it had any, were not copied",
            next.run_id, next.offset
        );
        for run_id in self.plan.visibility().await.runs_of(self.workflow_id, &later).await? {
            let Some(run) = self.plan.temporal().await.describe(self.workflow_id, &run_id).await? else {
                continue;
            };
            if self.plan.temporal.first_run_id(self.workflow_id, &run).await? == next.first_run_id {
                let inheritance = self.plan.temporal().await.inheritance(self.workflow_id, &run_id).await?;
                skip_to(next, Successor { run_id, inheritance });
                return Ok((inheritance != Inheritance::Perhaps).then_some(gap));
            }
        }
        self.finish(next, "deleted".into(), now_millis(), events);
        Ok(Some(gap))
    }

    fn finish(&self, next: &mut Checkpoint, status: String, closed_at: i64, events: &mut Vec<Output>) {
        next.finished_at = Some(closed_at);
        if self.plan.settings.closing_record {
            events.push(self.record(
                next,
                CLOSED_TOPIC,
                next.offset,
                JSON_PLAIN.as_bytes(),
                to_json(&Closed { status, run_id: next.run_id.clone() }),
            ));
        }
    }
}
