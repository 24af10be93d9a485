//! How a visit goes on from a run that has ended, whether or not all of its events could be read.

use super::{Pace, Visit};
use crate::mirror::core::draft::Draft;
use crate::mirror::core::servers::Servers;
use crate::mirror::core::stuck::{Stuck, StuckReason};
use crate::temporal::{Description, Inheritance, Successor, millis};
use crate::wire::checkpoint::Checkpoint;

impl<'a, S: Servers> Visit<'a, S> {
    /// Moves on to the run that follows a closed one, or finishes the chain.
    pub(super) async fn leave_run(&mut self, run: &Description, draft: &mut Draft<'a>) -> Result<(), Stuck> {
        let closed_at = millis(run.info.close_time);
        let Some(successor) = self.servers.successor(run).await? else {
            draft.finish(run.state(), closed_at);
            return Ok(());
        };
        let chain = &draft.next;
        if matches!(successor.inheritance, Inheritance::Rerun | Inheritance::SameInput)
            && chain.run_offset.is_none()
            && self.servers.have_same_input([&chain.first_run_id, &chain.run_id]).await?
        {
            draft.next.run_offset = Some(0);
        }
        draft.move_on(successor, closed_at);
        Ok(())
    }

    /// No worker will answer for the run, so the rest of its chain goes on. The last of a chain holds none up, and waits.
    pub(super) async fn skip_drained_run(
        &mut self,
        run: &Description,
        draft: &mut Draft<'a>,
        stuck: Stuck,
    ) -> Result<Pace, Stuck> {
        let successor = self.servers.successor(run).await?.ok_or(stuck)?;
        let Checkpoint { run_id, offset, .. } = &draft.next;
        draft.gap = Some(format!(
            "the run {run_id} is pinned to a drained worker version; its stream offsets from {offset} on are copied only if the next run carries them"
        ));
        draft.skip_to(successor, millis(run.info.close_time));
        Ok(Pace::MoreReady)
    }

    /// Retention has deleted the run. The next surviving run of its chain may still carry its events.
    pub(super) async fn skip_deleted_run(&mut self, draft: &mut Draft<'a>) -> Result<Pace, Stuck> {
        let Checkpoint { first_run_id, run_id, run_since, offset, .. } = draft.next.clone();
        let gap = format!(
            "the run {run_id} was deleted; stream offsets from {offset} on, if it had any, were not copied"
        );
        for run_id in self.servers.runs_since(run_since).await? {
            let Some(run) = self.servers.describe(&run_id).await? else { continue };
            if self.servers.first_run_id(&run).await? == first_run_id {
                let inheritance = self.servers.inheritance(&run_id).await?;
                draft.skip_to(Successor { run_id, inheritance }, run_since);
                if inheritance != Inheritance::Perhaps {
                    draft.gap = Some(gap);
                }
                return Ok(Pace::MoreReady);
            }
        }
        draft.finish("deleted".into(), self.now.wall_millis);
        draft.gap = Some(gap);
        Ok(Pace::MoreReady)
    }

    /// The run takes no more updates. Its last events are lost, unless the next run carries them.
    pub(super) async fn leave_unread_run(
        &mut self,
        run: &Description,
        draft: &mut Draft<'a>,
    ) -> Result<Pace, Stuck> {
        let (head, closed_at) = (self.reading().head, millis(run.info.close_time));
        let Checkpoint { run_id, offset, .. } = &draft.next;
        let gap = format!(
            "stream offsets {offset} to {} were not copied: the run {run_id} closed first, and its SDK has no poll query; have the workflow wait for the mirror's ack_signal",
            head.saturating_sub(1)
        );
        match self.servers.successor(run).await? {
            Some(next) if next.inheritance == Inheritance::Perhaps => {
                let is_carried = self.carries_stream(&next.run_id, &draft.next, head).await?;
                draft.skip_to(next, closed_at);
                if !is_carried {
                    draft.gap = Some(gap);
                    draft.start_again();
                }
            }
            Some(_) => {
                draft.gap = Some(gap);
                self.leave_run(run, draft).await?;
            }
            None => {
                draft.pass_over(head, gap);
                draft.finish(run.state(), closed_at);
            }
        }
        Ok(Pace::MoreReady)
    }

    /// Whether a run goes on with the stream that the run before it left at `head`.
    async fn carries_stream(&mut self, run_id: &str, chain: &Checkpoint, head: u64) -> Result<bool, Stuck> {
        // One that was deleted has a gap of its own.
        let Some(next) = self.servers.describe(run_id).await? else { return Ok(true) };
        match self.servers.head(&next).await.map_err(Stuck::from) {
            Ok(next_head) if next_head >= head => {}
            Err(stuck) if !matches!(stuck.reason, StuckReason::NoStream | StuckReason::NeverRan) => {
                return Err(stuck);
            }
            _ => return Ok(false),
        }
        if chain.offset == 0 {
            return Ok(self.servers.may_carry_stream(run_id).await?);
        }
        self.updates = 0;
        let compared = self.compare_last_event(&next, chain).await;
        Ok(compared?.is_none_or(|(_, differs)| !differs))
    }
}
