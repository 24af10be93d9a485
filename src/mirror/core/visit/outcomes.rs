//! How a visit writes the outcome of each chain that has ended, with the checkpoint that finishes the chain.

use super::{Pace, Visit};
use crate::mirror::core::draft::Draft;
use crate::mirror::core::ends::{Ends, Unread};
use crate::mirror::core::servers::Servers;
use crate::mirror::core::stuck::{Stuck, StuckReason, WriteError};
use crate::temporal::{Cause, Description, RunEnd, has_short_history};
use crate::wire::Source;
use crate::wire::Unreadable;
use crate::wire::checkpoint::Checkpoint;
use crate::wire::outcome::Outcome;

/// Runs read in one visit. Their outcomes share a transaction, so a busy ID is not held to one for each.
const RUNS_AT_ONCE: usize = 16;
/// Results are gathered up to this, and one more.
const RESULT_BYTES: usize = 256 << 10;

struct Ending<'a> {
    /// It finishes the chain, and lacks the outcome.
    draft: Draft<'a>,
    outcome: Outcome,
    source: Option<Source>,
}

impl<'a> Ending<'a> {
    fn whole_draft(&self) -> Result<Draft<'a>, Stuck> {
        self.draft.clone().with_outcome(&self.outcome, self.source.as_ref())
    }

    fn result_bytes(&self) -> usize {
        self.outcome.result.as_ref().map_or(0, |result| result.get().len())
    }
}

impl<'a, S: Servers> Visit<'a, S> {
    fn ends(&mut self) -> &mut Ends {
        self.plan.followed.ends.get_or_insert_default()
    }

    /// All of a visit with `copy: outcomes`.
    pub(super) async fn write_outcomes(&mut self) -> Result<Pace, Stuck> {
        let mut endings = Vec::new();
        let gathered = self.gather(&mut endings).await;
        match self.commit_endings(endings).await.and(gathered) {
            Ok(()) if self.ends().due().is_empty() => Ok(Pace::CaughtUp),
            Ok(()) => Ok(Pace::MoreReady),
            Err(stuck) if stuck.reason == StuckReason::Kafka => Err(stuck),
            Err(stuck) => self.store_waiting_chains().await.and(Err(stuck)),
        }
    }

    async fn gather(&mut self, endings: &mut Vec<Ending<'a>>) -> Result<(), Stuck> {
        for _ in 0..RUNS_AT_ONCE {
            // A run stays due until its ending is committed.
            let Some(unread) = self.ends().due().get(endings.len()).cloned() else { break };
            let Some((mut chain, end)) = self.read_end(&unread).await? else { continue };
            chain.run_id = end.run_id.clone();
            // The horizon goes by the store's time.
            chain.finished_at = Some(end.closed_at.max(unread.run.changed_at()));
            endings.push(self.ending(Draft::new(self.rules, chain), end).await?);
            if endings.iter().map(Ending::result_bytes).sum::<usize>() >= RESULT_BYTES {
                break;
            }
        }
        Ok(())
    }

    /// With its chain's checkpoint. None where the run has no outcome to write, and it is then due no longer.
    async fn read_end(&mut self, unread: &Unread) -> Result<Option<(Checkpoint, RunEnd)>, Stuck> {
        let run = &unread.run;
        let end = match self.servers.run_end(&run.run_id, run.has_short_history).await {
            Ok(Some(end)) => end,
            Ok(None) if run.closed_at.is_some() => {
                let detail = "the run is listed as closed, and its history has no end yet";
                return Err(StuckReason::Call(Cause::Busy).because(detail));
            }
            Ok(None) => {
                self.ends().note_open(&run.run_id);
                return Ok(None);
            }
            Err(error) if error.cause == Cause::NotFound => {
                return self.pass_deleted_run(unread).await.map(|()| None);
            }
            Err(error) => return Err(error.into()),
        };
        let chain = self.ends().chain_of(run, &end.first_run_id);
        // A chain that is reset after its end has a later one.
        if end.ends_chain() && chain.finished_at.is_none_or(|at| at < end.closed_at) {
            return Ok(Some((chain, end)));
        }
        self.ends().pass(&run.run_id, end.closed_at.max(run.changed_at()));
        if let Some(next_run_id) = end.next_run_id() {
            self.ends().follow(unread.clone(), next_run_id);
        }
        Ok(None)
    }

    async fn pass_deleted_run(&mut self, Unread { run, stored_as, .. }: &Unread) -> Result<(), Stuck> {
        let mut chain = self.ends().chain_of(run, stored_as.as_ref().unwrap_or(&run.run_id));
        let gap =
            format!("the run {} was deleted; if its workflow ended with it, that has no outcome", run.run_id);
        self.servers.report_gap(&chain, &gap);
        if stored_as.is_some() && chain.finished_at.is_none() {
            chain.finished_at = Some(run.changed_at());
            self.commit(Draft::new(self.rules, chain)).await?;
        }
        self.ends().pass(&run.run_id, run.changed_at());
        Ok(())
    }

    /// An end that Kafka knows nothing of stops the horizon, and the shard would then forget no other workflow.
    async fn store_waiting_chains(&mut self) -> Result<(), Stuck> {
        let long_ago = self.now.wall_millis - self.rules.settings.checkpoint_ttl.0.as_millis() as i64;
        let stops_horizon = |it: &&Unread| it.stored_as.is_none() && it.run.changed_at() < long_ago;
        for unread in self.ends().due().iter().filter(stops_horizon).cloned().collect::<Vec<_>>() {
            if let Some((chain, end)) = self.read_end(&unread).await?
                && chain.finished_at.is_none()
            {
                self.commit(Draft::new(self.rules, Checkpoint { run_id: end.run_id, ..chain })).await?;
            }
        }
        Ok(())
    }

    /// With `copy: both`: the draft has finished its chain with this run.
    pub(super) async fn finish_with_outcome(
        &mut self,
        run: &Description,
        mut draft: Draft<'a>,
        before: &Checkpoint,
    ) -> Result<Checkpoint, Stuck> {
        // The last events must not wait for a result, nor be refused with it.
        let finishing = draft.split_off_finish();
        self.commit_if_changed(draft, before).await?;
        let end = self.servers.run_end(run.run_id(), has_short_history(&run.info)).await?;
        let end =
            end.ok_or_else(|| StuckReason::Call(Cause::Busy).because("the run's history has no end yet"))?;
        let ending = self.ending(finishing, end).await?;
        let next = ending.draft.next.clone();
        self.commit_ending(ending).await.map(|()| next)
    }

    async fn ending(&mut self, draft: Draft<'a>, end: RunEnd) -> Result<Ending<'a>, Stuck> {
        let header = self.servers.source_header(&end).await?;
        let source = header.as_ref().and_then(|header| serde_json::from_slice(&header.data).ok());
        if header.is_some() && source.is_none() {
            let why = Unreadable::cause_of(header.as_ref());
            self.servers.warn(&format!(
                "the outcome lacks its record's headers, whose payload cannot be read: {why}"
            ));
        }
        Ok(Ending { draft, outcome: self.servers.outcome(end).await?, source })
    }

    async fn commit_endings(&mut self, endings: Vec<Ending<'a>>) -> Result<(), Stuck> {
        if endings.len() > 1
            && let Ok(drafts) = endings.iter().map(Ending::whole_draft).collect()
        {
            match self.commit_all(drafts).await {
                Err(WriteError::Refused { .. }) => {}
                committed => return Ok(committed?),
            }
        }
        for ending in endings {
            self.commit_ending(ending).await?;
        }
        Ok(())
    }

    /// A caller waits for the outcome, and so do the ID's later ones. So one that Kafka refuses goes without its result.
    async fn commit_ending(&mut self, mut ending: Ending<'a>) -> Result<(), Stuck> {
        let bytes = match self.commit_all(vec![ending.whole_draft()?]).await {
            Err(WriteError::Refused { largest_event, .. }) => largest_event,
            committed => return Ok(committed?),
        };
        let why = format!("Kafka refuses the whole outcome, which has {bytes} bytes");
        ending.draft.gap = Some(format!(
            "the result or failure of the run {} is left out: {why}; raise the topic's max.message.bytes",
            ending.outcome.run_id
        ));
        ending.outcome = ending.outcome.omitting(why);
        Ok(self.commit_all(vec![ending.whole_draft()?]).await?)
    }
}
