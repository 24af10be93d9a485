//! A lane's side of the replay filter: what its workflow's history holds, and the records that it drops for that.

use std::time::Instant;

use super::chunk::{Chunk, ChunkKind, Part};
use super::state::{LaneEvent, Wait};
use super::{Lane, Presence};
use crate::bridge::core::dispatch::{Found, LastFound};
use crate::bridge::core::ids::PartitionId;
use crate::bridge::core::offsets::Partitions;
use crate::bridge::core::settings::{Lookup, Settings};
use crate::temporal::{CallError, Cause};
use crate::wire::{ResendKey, Window};

impl Lane {
    fn found(&self, id: PartitionId) -> Option<i64> {
        self.found.iter().find(|last| last.partition == id).map(|last| last.offset)
    }

    /// Whether an earlier owner may have sent these records, and the history has not been asked.
    pub fn suspects(&self, part: &Part, partitions: &Partitions) -> bool {
        part.first < partitions[part.partition].resume.suspect_until && self.found(part.partition).is_none()
    }

    /// The chunks that decide the next signal. On the log's clock a window stays open only for a record that is
    /// sure to be sent, so the second counts too.
    pub fn deciding(&self, settings: &Settings) -> impl Iterator<Item = &Chunk> {
        let has_windows = self.queue.head().is_some_and(|head| settings.windows_of(head).is_some());
        let second = self.queue.second().filter(|_| has_windows);
        self.queue.head().into_iter().chain(second)
    }

    /// When the last owners of those chunks' partitions can send no more.
    pub fn opens_at(&self, settings: &Settings, partitions: &Partitions) -> Option<Instant> {
        self.deciding(settings).flat_map(|chunk| partitions.of(chunk)).map(|state| state.grant.opens_at).max()
    }

    /// Whether those may have items that the history holds, or are known to.
    pub fn must_filter(&self, settings: &Settings, partitions: &Partitions) -> bool {
        let is_suspect = |chunk: &Chunk| chunk.parts.iter().any(|part| self.suspects(part, partitions));
        self.state.needs_lookup()
            || self.deciding(settings).any(|chunk| self.has_delivered(chunk) || is_suspect(chunk))
    }

    fn is_delivered(&self, id: PartitionId, offset: i64) -> bool {
        self.found(id).is_some_and(|last| offset <= last)
    }

    pub(super) fn has_delivered(&self, chunk: &Chunk) -> bool {
        chunk.kind != ChunkKind::Placeholder
            && chunk.applied_in.is_none()
            && chunk.parts.iter().any(|part| self.is_delivered(part.partition, part.first))
    }

    /// Drops a deciding chunk's items that the history is known to hold, and returns how many. None where none has any.
    pub fn drop_delivered(
        &mut self,
        settings: &Settings,
        partitions: &mut Partitions,
        mut remember: impl FnMut(ResendKey),
    ) -> Option<usize> {
        let (index, chunk) =
            self.deciding(settings).enumerate().find(|(_, chunk)| self.has_delivered(chunk))?;
        // An earlier owner's keys come from the history.
        if self.unanswered_since.is_some() {
            let delivered =
                chunk.offsets().enumerate().filter(|(_, (id, offset))| self.is_delivered(*id, *offset));
            delivered.filter_map(|(index, _)| chunk.key_of(index)).for_each(&mut remember);
        }
        let in_run =
            |last: &LastFound| chunk.applied((last.partition, last.offset), last.applied_in.as_deref()?);
        let applied = Vec::from_iter(self.found.iter().filter_map(in_run));
        let rest = chunk.select(|_, id, offset| !self.is_delivered(id, offset));
        let dropped = chunk.len() - rest.as_ref().map_or(0, Chunk::len);
        let is_between = index == 0 && applied.is_empty() && self.progress.window == Window::Between;
        let placeholder = chunk.placeholder(|id, offset| is_between && self.found(id) == Some(offset));
        let event = match index {
            0 if rest.is_none() && !applied.is_empty() => LaneEvent::Settled,
            0 => LaneEvent::HeadChanged,
            _ => LaneEvent::WaitEnded,
        };
        self.queue.replace_at(
            index,
            applied.into_iter().chain(placeholder).chain(rest).collect(),
            partitions,
        );
        self.on(event);
        self.forget_absence();
        self.unanswered_since = None;
        Some(dropped)
    }

    pub fn drop_from_head(&mut self, is_dropped: impl Fn(usize) -> bool, partitions: &mut Partitions) {
        let rest = self.head().select(|index, _, _| !is_dropped(index));
        self.queue.replace_at(0, Vec::from_iter(rest), partitions);
        self.on(LaneEvent::HeadChanged);
    }

    /// Its ID has a run that has closed.
    pub fn note_taken(&mut self) {
        if !self.has_missed_workflow() {
            self.presence = Presence::Taken;
        }
    }

    /// Drops a start that Temporal is sure to refuse, and returns whether the head was one.
    pub fn drop_duplicate(&mut self, settings: &Settings, partitions: &mut Partitions) -> bool {
        let starts_once = self.queue.head().is_some_and(|head| {
            settings.policy_of(head).lookup == Lookup::WorkflowId && settings.has_one_namespace()
        });
        // One that went unanswered is sent again, since the run may be its own.
        let is_duplicate =
            starts_once && matches!(self.presence, Presence::Taken) && !self.state.may_land_late();
        if is_duplicate {
            self.queue.replace_at(0, Vec::new(), partitions);
        }
        is_duplicate
    }

    pub fn handle_found(
        &mut self,
        Found { offsets, mut window, clock, open_run }: Found,
        settings: &Settings,
    ) {
        self.open_run = open_run;
        // Duplicates alone start no activity, so the latest may tell of a window that has ended since.
        if let (Some(clock), Some(head)) = (clock, self.queue.head()) {
            let has_head = |last: &LastFound| {
                head.offsets().any(|(id, offset)| id == last.partition && offset <= last.offset)
            };
            let was_quiet =
                settings.windows_of(head).is_none_or(|it| it.is_apart(0, clock, head.first_clock()));
            window.take_if(|_| was_quiet || (self.state.needs_lookup() && !offsets.iter().any(has_head)));
        }
        // What another partition's earlier owner said is older than what this lane has sent.
        if self.state.needs_lookup() || self.progress.window == Window::Closed {
            self.progress.window = window.unwrap_or(self.progress.window);
        }
        if matches!(self.wait, Wait::Retry(CallError { cause: Cause::Visibility | Cause::Standby, .. })) {
            (self.wait, self.failures) = (Wait::Turn, 0);
        }
        self.on(LaneEvent::LookedUp);
        self.found.retain(|last| offsets.iter().all(|again| again.partition != last.partition));
        self.found.extend(offsets);
    }
}
