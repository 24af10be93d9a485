//! Reads a page of a run's stream, in a size that gets through.
//!
//! A codec can grow a page past Temporal's payload limit, and a server can have a lower one. An accumulator is then
//! asked for less. Other hosts have one size.

use super::api::failure::v1::Failure;
use super::api::failure::v1::failure::FailureInfo;
use super::api::update::v1::outcome::Value;
use super::{CallResult, Cause, Description, Temporal};
use crate::wire::stream::{DRAINING, POLL, Page, Poll, TRUNCATED};
use crate::wire::to_payload;

/// Twice what the largest event has.
const MAX_PIECES: usize = 16;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum PageSize {
    /// Each query of a closed run replays its history, so this is tried first.
    #[default]
    Large,
    Usual,
}

/// What a poll update came to.
pub enum Polled {
    Page(Page),
    /// The run has dropped the event at that offset.
    Truncated,
    /// The run has no event from that offset on, or is about to continue as new.
    NotYet,
}

fn has_type(failure: &Failure, name: &str) -> bool {
    std::iter::successors(Some(failure), |it| it.cause.as_deref()).any(
        |it| matches!(&it.failure_info, Some(FailureInfo::ApplicationFailureInfo(info)) if info.r#type == name),
    )
}

impl Temporal {
    /// For a host that has no poll query. Each new `update_id` counts toward the run's limit on updates.
    pub async fn poll_by_update(
        &self,
        workflow_id: &str,
        run: &Description,
        from_offset: u64,
        update_id: String,
    ) -> CallResult<Polled> {
        let poll = to_payload(&Poll { from_offset, ..Poll::default() });
        match self.update((workflow_id, run.run_id()), POLL, update_id, poll).await? {
            Some(Value::Success(result)) => self.read_answer(POLL, result.payloads).await.map(Polled::Page),
            Some(Value::Failure(failure)) if has_type(&failure, TRUNCATED) => Ok(Polled::Truncated),
            Some(Value::Failure(failure)) if run.is_open() && !has_type(&failure, DRAINING) => {
                Err(Cause::Rejected.because(format_args!("the poll update failed: {}", failure.message)))
            }
            _ => Ok(Polled::NotYet),
        }
    }

    /// With all topics: only unbroken offsets show a gap. `size` is lowered when it proves too large.
    pub async fn stream_page(
        &self,
        workflow_id: &str,
        run: &Description,
        from_offset: u64,
        size: &mut PageSize,
    ) -> CallResult<Page> {
        let ask = |large_page, data_from| {
            let poll = Poll { topics: Vec::new(), from_offset, large_page, data_from };
            self.query::<Page>(workflow_id, run.run_id(), POLL, vec![to_payload(&poll)])
        };
        let is_too_large =
            |answer: &CallResult<Page>| answer.as_ref().is_err_and(|error| error.cause == Cause::TooLarge);
        if run.is_accumulator() && *size == PageSize::Large {
            let answer = ask(true, None).await;
            if !is_too_large(&answer) {
                return answer;
            }
            *size = PageSize::Usual;
        }
        let answer = ask(false, None).await;
        if !run.is_accumulator() || !is_too_large(&answer) {
            return answer;
        }
        let mut page = ask(false, Some(0)).await?;
        for _ in 1..MAX_PIECES {
            let (Some(event), true) = (page.items.first_mut(), page.more_ready) else {
                page.more_ready = !page.items.is_empty();
                return Ok(page);
            };
            let mut next = ask(false, Some(event.data.len())).await?;
            let Some(piece) = next.items.pop().filter(|piece| piece.offset == event.offset) else { break };
            event.data.push_str(&piece.data);
            page.more_ready = next.more_ready;
        }
        Err(Cause::Busy.because("an event changed while it was read in pieces"))
    }
}
