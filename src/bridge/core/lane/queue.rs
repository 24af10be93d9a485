//! One lane's chunks, in order. Every change to them is entered in the partitions.

use std::collections::VecDeque;
use std::time::Instant;

use super::arrival::Arrival;
use super::chunk::{Chunk, ChunkKind};
use crate::bridge::core::ids::{LaneId, PartitionId};
use crate::bridge::core::offsets::{Bookmark, Partitions};
use crate::kafka::OwnedRecord;
use crate::temporal::CallError;
use crate::wire::WorkflowHash;

/// How an item goes into a queue.
pub struct Fit {
    /// The log's, at its record.
    pub clock: i64,
    /// When its record was first read.
    pub read_at: Instant,
    /// It goes into the last chunk, and not into a new one.
    pub joins: bool,
    pub max_bytes: usize,
    pub keeps_read_times: bool,
    /// For a signal that may have to wait for its workflow: when its record is as old as that wait.
    pub old_at: Option<Instant>,
    pub keeps_record: bool,
}

pub struct Queue {
    pub workflow: WorkflowHash,
    chunks: VecDeque<Chunk>,
    /// The chunk that the open call is about.
    in_flight: Option<Chunk>,
    /// The memory that all of them hold.
    pub bytes: usize,
}

impl Queue {
    pub fn new(workflow: WorkflowHash) -> Self {
        Self { workflow, chunks: VecDeque::with_capacity(1), in_flight: None, bytes: 0 }
    }

    pub fn second(&self) -> Option<&Chunk> {
        self.chunks.get(1)
    }

    #[inline]
    fn charge(&mut self, bytes: usize, partitions: &mut Partitions) {
        self.bytes += bytes;
        partitions.charge(bytes);
    }

    fn refund(&mut self, bytes: usize, partitions: &mut Partitions) {
        self.bytes -= bytes;
        partitions.refund(bytes);
    }

    /// The chunk that goes next.
    pub fn head(&self) -> Option<&Chunk> {
        self.chunks.front()
    }

    pub fn last(&self) -> Option<&Chunk> {
        self.chunks.back()
    }

    pub fn in_flight(&self) -> Option<&Chunk> {
        self.in_flight.as_ref()
    }

    /// Without the one in flight.
    pub fn queued(&self) -> impl Iterator<Item = &Chunk> {
        self.chunks.iter()
    }

    pub fn undelivered(&self) -> impl Iterator<Item = &Chunk> {
        self.in_flight.iter().chain(&self.chunks)
    }

    pub fn has_records_of(&self, id: PartitionId) -> bool {
        self.undelivered().any(|chunk| chunk.touches(&[id]))
    }

    pub fn items(&self) -> usize {
        self.undelivered().map(Chunk::len).sum()
    }

    /// Returns whether the head is new or has just filled, which changes when the lane is due.
    #[inline]
    pub fn push(&mut self, arrival: &Arrival, fit: Fit, partitions: &mut Partitions) -> bool {
        let Fit { clock, read_at, joins, max_bytes, keeps_read_times, old_at, keeps_record } = fit;
        if !joins {
            let kind = if arrival.item.is_some() { ChunkKind::Items } else { ChunkKind::Flush };
            self.begin_chunk(Chunk::new(read_at, arrival.target.timestamp, kind, arrival.case));
        }
        let chunk = self.chunks.back_mut().expect("a chunk was joined or begun");
        let state = &mut partitions[arrival.partition];
        let before = if joins { chunk.footprint() } else { 0 };
        let place = Bookmark { offset: arrival.offset, clock };
        if chunk.add(arrival, place, max_bytes) {
            chunk.opened_at = chunk.opened_at.min(read_at);
            state.watermark.open(place, Some(self.workflow), read_at);
        }
        if keeps_read_times {
            chunk.note_read(read_at);
        }
        if let Some(old_at) = old_at {
            chunk.note_wait(old_at, keeps_record.then(|| OwnedRecord::new(&arrival.record)));
        }
        state.bytes += arrival.bytes();
        let growth = chunk.footprint() - before;
        self.charge(growth, partitions);
        !joins && self.chunks.len() <= 2
    }

    fn begin_chunk(&mut self, chunk: Chunk) {
        if let Some(last) = self.chunks.back_mut() {
            last.is_sealed = true;
        }
        self.chunks.push_back(chunk);
    }

    pub fn seal_head(&mut self) {
        self.chunks[0].is_sealed = true;
    }

    /// Settles a chunk's offsets, but for those in `rest`, which take its place. The head's `index` is 0.
    pub fn replace_at(&mut self, index: usize, rest: Vec<Chunk>, partitions: &mut Partitions) {
        let chunk = self.remove(index);
        let before: Vec<Chunk> = self.chunks.drain(..index).collect();
        self.replace(chunk, rest, partitions);
        before.into_iter().rev().for_each(|chunk| self.chunks.push_front(chunk));
    }

    /// Its records must be the queue's first of their partitions.
    pub fn bring_forward(&mut self, index: usize) {
        let mut chunk = self.remove(index);
        chunk.is_sealed = true;
        self.chunks.push_front(chunk);
    }

    fn remove(&mut self, index: usize) -> Chunk {
        self.chunks.remove(index).expect("the queue has that chunk")
    }

    fn end_call(&mut self) -> Chunk {
        self.in_flight.take().expect("the call carried a chunk")
    }

    /// Makes the first `count` chunks one.
    pub fn join(&mut self, count: usize, join: fn(&[Chunk]) -> Chunk, partitions: &mut Partitions) {
        let joined = join(&self.chunks.make_contiguous()[..count]);
        (1..count).for_each(|_| self.replace_at(0, Vec::new(), partitions));
        self.replace_at(0, vec![joined], partitions);
    }

    /// Makes a chunk's first `count` items a chunk of their own.
    pub fn split_at(&mut self, index: usize, count: usize, partitions: &mut Partitions) {
        if let Some(chunk) = self.chunks.get(index).filter(|chunk| chunk.len() > count) {
            self.replace_at(index, chunk.split(count), partitions);
        }
    }

    /// Keeps `kept_chunks`, and more up to `kept_bytes`. Leaves the rest to Kafka, and returns whether there was any.
    pub fn set_aside_after(
        &mut self,
        kept_chunks: usize,
        kept_bytes: usize,
        lane: LaneId,
        partitions: &mut Partitions,
    ) -> bool {
        let count = self.chunks.len();
        while self.chunks.len() > kept_chunks
            && self.chunks.back().is_some_and(|last| self.bytes - last.footprint() >= kept_bytes)
            && self.chunks.back().is_some_and(|last| partitions.are_in_log(last) && last.applied_in.is_none())
            && let Some(last) = self.chunks.pop_back()
        {
            partitions.set_aside(&last, self.workflow, lane);
            self.replace(last, Vec::new(), partitions);
        }
        if self.chunks.len() < count {
            self.chunks.shrink_to_fit();
        }
        self.chunks.len() < count
    }

    /// For records that something else holds open now.
    pub fn clear(&mut self, partitions: &mut Partitions) {
        while let Some(chunk) = self.chunks.pop_back() {
            self.replace(chunk, Vec::new(), partitions);
        }
    }

    pub fn begin_call(&mut self) {
        self.seal_head();
        self.in_flight = Some(self.remove(0));
    }

    /// The call's chunk is delivered, or is a dead letter.
    pub fn settle_call(&mut self, leaves_placeholder: bool, partitions: &mut Partitions) {
        let chunk = self.end_call();
        let placeholder = if leaves_placeholder { chunk.placeholder(|_, _| true) } else { None };
        self.replace(chunk, Vec::from_iter(placeholder), partitions);
    }

    /// The call's chunk goes again, where it carried one.
    pub fn undo_call(&mut self, partitions: &mut Partitions) {
        if let Some(chunk) = self.in_flight.take() {
            self.put_back(chunk, partitions);
        }
    }

    /// The call's chunk is settled, but for the records in `rest`.
    pub fn replace_call(&mut self, rest: Vec<Chunk>, partitions: &mut Partitions) {
        let chunk = self.end_call();
        self.replace(chunk, rest, partitions);
    }

    /// As [`undo_call`](Self::undo_call), for only some of its items, by index. The others are settled.
    pub fn undo_call_for(&mut self, goes_again: impl Fn(usize) -> bool, partitions: &mut Partitions) {
        let chunk = self.end_call();

        let rest = chunk.select(|index, _, _| goes_again(index));
        self.replace(chunk, Vec::from_iter(rest), partitions);
    }

    /// The call's chunk was refused. It goes again in halves, or is marked where it has one item.
    pub fn halve_call(&mut self, error: CallError, partitions: &mut Partitions) {
        let mut chunk = self.end_call();
        if chunk.len() == 1 {
            chunk.refusal = Some(error.into());
            self.put_back(chunk, partitions);
        } else {
            let mut halves = chunk.split(chunk.len() / 2);
            halves.iter_mut().for_each(|half| half.is_half = true);
            self.replace(chunk, halves, partitions);
        }
    }

    fn replace(&mut self, chunk: Chunk, rest: Vec<Chunk>, partitions: &mut Partitions) {
        partitions.close(&chunk, self.workflow);
        self.refund(chunk.footprint(), partitions);
        for kept in rest.into_iter().rev() {
            partitions.open(&kept, self.workflow);
            self.charge(kept.footprint(), partitions);
            self.put_back(kept, partitions);
        }
    }

    fn put_back(&mut self, chunk: Chunk, partitions: &mut Partitions) {
        if let Some(chunk) = self.without_given_up(chunk, partitions) {
            self.chunks.push_front(chunk);
        }
    }

    /// Forgets the items of partitions that were given up. Their offsets stay open, for the next owner.
    pub fn forget_given_up(&mut self, partitions: &mut Partitions) {
        for chunk in std::mem::take(&mut self.chunks).into_iter().rev() {
            self.put_back(chunk, partitions);
        }
    }

    fn without_given_up(&mut self, chunk: Chunk, partitions: &mut Partitions) -> Option<Chunk> {
        if !partitions.has_given_up_part_of(&chunk) {
            return Some(chunk);
        }
        let rest = chunk.select(|_, id, _| !partitions.is_given_up(id));
        self.refund(chunk.footprint(), partitions);
        self.charge(rest.as_ref().map_or(0, Chunk::footprint), partitions);
        rest
    }
}
