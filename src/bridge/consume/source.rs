//! What the records that a route fetches stand for.

use crate::record::Record;

pub enum Unwrapped<'a> {
    /// The record to deliver. With an `epoch`, that makes its offset unique in place of the partition's.
    Record { record: Record<'a>, epoch: Option<String> },
    /// It is not this route's, and is skipped.
    Foreign,
    /// It is past what is to be read, and its partition stops here.
    PastEnd,
}

pub trait RecordSource: Send + Sync {
    fn unwrap<'a>(&self, fetched: &Record<'a>) -> Unwrapped<'a>;

    /// Whether the route may stop. `watermark` takes a partition's index.
    fn is_finished(&self, watermark: &dyn Fn(i32) -> Option<i64>) -> bool;
}

/// The route's own topics, which have no end.
pub struct Topics;

impl RecordSource for Topics {
    fn unwrap<'a>(&self, fetched: &Record<'a>) -> Unwrapped<'a> {
        Unwrapped::Record { record: *fetched, epoch: None }
    }

    fn is_finished(&self, _: &dyn Fn(i32) -> Option<i64>) -> bool {
        false
    }
}
