//! What a call takes from its first record, besides the items.

use crate::wire::{Encoding, Source};

/// What the allocator adds to each of its parts.
const PART_OVERHEAD: usize = 64;

/// Names with their JSON.
pub type Entries = Vec<(String, Vec<u8>)>;

#[derive(Default, PartialEq)]
pub struct Envelope {
    /// Of its signal or update.
    pub handler_name: String,
    pub headers: Entries,
    /// Of an item that is the whole argument of one of those.
    pub encoding: Encoding,
    /// None where the call starts nothing.
    pub opening: Option<Opening>,
    /// None for a signal that starts nothing, and for one whose items name their records.
    pub source: Option<Box<Source>>,
}

/// What a workflow or a standalone activity is started with.
#[derive(Default, PartialEq)]
pub struct Opening {
    /// Or the activity's name.
    pub workflow_type: String,
    pub task_queue: String,
    pub activity_queue: Option<String>,
    /// None for a signal-with-start's default. The data of a start's first one travels as its item.
    pub args: Option<Vec<(Encoding, Vec<u8>)>>,
    pub memo: Entries,
    pub search_attributes: Entries,
    pub fairness_key: String,
    /// Milliseconds since 1970.
    pub start_at: Option<i64>,
    /// A hash of the record, where the workflow's ID rests on its offset.
    pub record: String,
}

impl Envelope {
    /// A signal starts a workflow only for its first record, so the openings may differ.
    pub fn can_share_signal(&self, other: &Self) -> bool {
        self.handler_name == other.handler_name && self.headers == other.headers
    }

    fn part_sizes(&self) -> impl Iterator<Item = usize> {
        let entry_size = |(name, json): &(String, Vec<u8>)| name.len() + json.len();
        let of_opening = self.opening.iter().flat_map(move |it| {
            let names = [&it.workflow_type, &it.task_queue, &it.fairness_key].into_iter();
            let entries = it.memo.iter().chain(&it.search_attributes).map(entry_size);
            let args = it.args.iter().flatten().map(|(_, data)| data.len());
            names.chain(&it.activity_queue).map(String::len).chain(entries).chain(args)
        });
        of_opening.chain(self.headers.iter().map(entry_size)).chain([self.handler_name.len()])
    }

    /// What it adds to a call.
    pub fn bytes(&self) -> usize {
        self.part_sizes().sum()
    }

    /// The memory that it holds.
    pub fn footprint(&self) -> usize {
        let of_source = self.source.iter().flat_map(|it| it.text_sizes().chain([size_of::<Source>()]));
        size_of::<Self>() + self.part_sizes().chain(of_source).map(|size| size + PART_OVERHEAD).sum::<usize>()
    }
}
