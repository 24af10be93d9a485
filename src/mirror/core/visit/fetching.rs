//! How a visit gets a page of one run's stream: by replay, by query, or by update.

use std::ops::Range;

use super::Visit;
use crate::mirror::core::draft::fingerprint;
use crate::mirror::core::servers::Servers;
use crate::mirror::core::stuck::{Stuck, StuckReason};
use crate::mirror::core::updates::Updates;
use crate::temporal::{Cause, Description, PageSize};
use crate::wire::checkpoint::Checkpoint;
use crate::wire::hint::Progress;
use crate::wire::stream::Page;

/// An open accumulator is replayed for each new event, so only while its history is this small.
const SMALL_HISTORY_BYTES: i64 = 256 << 10;
const SMALL_HISTORY_EVENTS: i64 = 500;

/// A page, and the history's length up to which it is the open run's whole stream unless it says that more is ready.
pub(super) struct ReadPage {
    pub page: Page,
    pub history_length: i64,
}

impl<S: Servers> Visit<'_, S> {
    /// None where there is nothing new.
    pub(super) async fn fetch(
        &mut self,
        run: &Description,
        chain: &Checkpoint,
    ) -> Result<Option<ReadPage>, Stuck> {
        let history_length = run.info.history_length;
        if run.awaits_its_start() {
            return Ok(None);
        } else if run.lacks_worker() {
            let detail = format!("the task queue {} has no worker, or is far behind", run.info.task_queue);
            return Err(StuckReason::NoWorker.because(detail));
        }
        let went_back = self.reading().went_back;
        let is_whole = |hinted: &Progress| hinted.history_length == history_length;
        let hinted = self.hinted_of(chain).filter(|_| !went_back);
        let is_read = chain.read_at_length == Some(history_length)
            || hinted.filter(is_whole).is_some_and(|hinted| hinted.head == chain.offset);
        if is_read && run.is_open() && !went_back {
            return Ok(None);
        } else if !self.inherits_stream(run, chain).await? {
            return Ok(Some(ReadPage { page: Page::empty(0), history_length }));
        }
        // A run that is known to have had the copied events has no fresh stream: a shorter answer may be stale.
        let known_head = hinted.map_or(0, |hinted| hinted.head).max(self.reading().head);
        let had_all = chain.last_event.is_some()
            && (known_head >= chain.offset
                || chain.read_at_length.is_some()
                || self.reading().has_stream_of(chain));
        let hinted = hinted
            .filter(|hinted| hinted.head > chain.offset && (self.plan.trusts_hints || is_whole(hinted)));
        let fetched = match self.replay(run, chain.offset).await? {
            Some(page) => Some(ReadPage { page, history_length }),
            None if run.is_open() => self.query_open_run(run, chain.offset, hinted).await?,
            None => Some(ReadPage { page: self.page(run, chain.offset, None).await?, history_length }),
        };
        match fetched {
            Some(ReadPage { page, .. }) if had_all && run.is_open() && page.next_offset < chain.offset => {
                Err(self.note_going_back(page.next_offset, chain.offset))
            }
            fetched => Ok(fetched),
        }
    }

    /// None where the run must be queried.
    async fn replay(&mut self, run: &Description, from_offset: u64) -> Result<Option<Page>, Stuck> {
        let is_small =
            run.whole_bytes() <= SMALL_HISTORY_BYTES && run.info.history_length <= SMALL_HISTORY_EVENTS;
        // To find an event that Kafka refuses takes a reading for each event before it.
        let goes_singly = from_offset < self.reading().singly_until && !is_small;
        if !run.is_accumulator()
            || self.reading().defies_replay
            || goes_singly
            || (run.is_open() && !is_small)
        {
            return Ok(None);
        }
        let page = self.servers.replay(run, from_offset).await?;
        let reading = self.reading();
        reading.defies_replay = page.is_none();
        reading.head = page.as_ref().map_or(reading.head, |page| page.next_offset);
        Ok(page)
    }

    /// By query, or else by update. `head` is the offset query's answer, where that is at hand.
    async fn page(&mut self, run: &Description, from_offset: u64, head: Option<u64>) -> Result<Page, Stuck> {
        // A later SDK may have come, and then reads a closed run too.
        if !self.reading().lacks_poll_query || !run.is_open() {
            let size = &mut self.plan.followed.reading.page_size;
            match self.servers.page(run, from_offset, size).await.map_err(Stuck::from) {
                Err(stuck) if stuck.reason == StuckReason::NoStream => {}
                answer => return answer,
            }
        }
        let head = match head {
            Some(head) => head,
            None => self.servers.head(run).await?,
        };
        (self.reading().head, self.reading().lacks_poll_query) = (head, true);
        // Where only a part of a page could be written, a new update would put its rest into the history again.
        let has_it = |(run_id, offsets): &(String, Range<u64>)| {
            run_id == run.run_id() && offsets.contains(&from_offset)
        };
        let again_from = self.reading().last_update.clone().filter(has_it).map(|(_, offsets)| offsets.start);
        let asked_from = again_from.unwrap_or(from_offset);
        let count = if again_from.is_some() { &mut 0 } else { &mut self.updates };
        let mut page = Updates { servers: &mut self.servers, run, count }.page(asked_from, head).await?;
        if !page.items.is_empty() {
            self.reading().last_update = Some((run.run_id().into(), asked_from..page.next_offset));
        }
        page.items.retain(|event| event.offset >= from_offset);
        Ok(page)
    }

    /// A query can see the events of a workflow task that the server then refuses, as it does when a signal races
    /// the run's end. So only events are taken that a hint or an earlier query has shown too.
    async fn query_open_run(
        &mut self,
        run: &Description,
        from_offset: u64,
        hinted: Option<Progress>,
    ) -> Result<Option<ReadPage>, Stuck> {
        let (head, history_length) = match hinted {
            Some(hinted) => (hinted.head, hinted.history_length),
            None => (self.servers.head(run).await?, run.info.history_length),
        };
        self.reading().head = head;
        if head == from_offset {
            return Ok(None);
        }
        let mut page = self.page(run, from_offset, Some(head)).await?;
        if self.reading().lacks_poll_query {
            // An update's answer is in the history, so all of it is sure.
            return Ok(Some(ReadPage { page, history_length }));
        } else if page.next_offset >= head {
            page.items.retain(|event| event.offset < head);
            // What follows a hint has a hint of its own.
            page.more_ready = hinted.is_none() && (page.more_ready || page.next_offset > head);
            page.next_offset = head;
            return Ok(Some(ReadPage { page, history_length }));
        } else if hinted.is_some() && !page.more_ready {
            let shown = page.next_offset;
            let detail = format!("a query shows its stream up to offset {shown}, and a hint up to {head}");
            return Err(StuckReason::Call(Cause::Busy).because(detail));
        }
        Ok(Some(ReadPage { page, history_length: run.info.history_length }))
    }

    fn note_going_back(&mut self, head: u64, copied: u64) -> Stuck {
        self.reading().went_back = true;
        StuckReason::WentBack.because(format!(
            "its worker says that the stream ends at offset {head}, but {copied} events were copied"
        ))
    }

    /// A workflow may continue as new with a fresh stream, whose offsets start again. Where its history
    /// does not tell, that shows in the last event copied.
    async fn inherits_stream(&mut self, run: &Description, chain: &Checkpoint) -> Result<bool, Stuck> {
        let went_back = self.reading().went_back;
        // An accumulator always carries its stream over. A reset can shorten it, which `fetch` must still see.
        let is_sure = !went_back && (run.is_accumulator() || self.reading().has_stream_of(chain));
        if is_sure {
            return Ok(true);
        }
        let Some((page, differs)) = self.compare_last_event(run, chain).await? else { return Ok(true) };
        if went_back && run.is_open() && page.next_offset < chain.offset {
            return Err(self.note_going_back(page.next_offset, chain.offset));
        }
        let reading = self.reading();
        reading.went_back = false;
        reading.inherits = !differs && page.next_offset >= chain.offset;
        Ok(reading.inherits)
    }

    /// The run's page from the last event that was copied, and whether it has another event there. None where that
    /// event is not known, or the run cannot show it.
    pub(super) async fn compare_last_event(
        &mut self,
        run: &Description,
        chain: &Checkpoint,
    ) -> Result<Option<(Page, bool)>, Stuck> {
        let (Some(last), Some(offset)) = (&chain.last_event, chain.offset.checked_sub(1)) else {
            return Ok(None);
        };
        let size = std::mem::replace(&mut self.reading().page_size, PageSize::Usual);
        let page = self.page(run, offset, None).await;
        self.reading().page_size = size;
        match page {
            // The events cannot be seen, so the run's input must tell.
            Err(stuck) if stuck.reason == StuckReason::ClosedUnread => {
                let is_its_own = chain.run_id == run.run_id() && chain.run_offset == Some(0);
                let may_have_it = is_its_own || self.servers.may_carry_stream(run.run_id()).await?;
                Ok((!may_have_it).then(|| (Page::empty(0), true)))
            }
            page => page.map(|page| {
                let differs =
                    page.items.first().is_some_and(|it| it.offset == offset && fingerprint(it) != *last);
                Some((page, differs))
            }),
        }
    }
}
