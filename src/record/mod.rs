//! From a record's bytes to a keyed item.

mod avro;
mod decoder;
mod document;
mod elements;
mod fields;
mod format;
pub mod framing;
mod glue;
pub mod json;
mod miss;
mod payload;
mod protobuf;
mod refusal;
mod registry;
mod rules;
mod schema_id;
mod selection;
mod spelling;
mod target;
#[cfg(test)]
mod tests;
mod varint;
mod view;

pub use decoder::{Decoded, Decoder, Keyed};
pub use elements::Element;
pub use fields::Fields;
pub use format::self_contained;
pub use refusal::{DlqCause, Refusal, Undecoded};
#[cfg(feature = "internals")]
pub use registry::SchemaSource;
pub use registry::{Fetched, Registry};
pub use schema_id::Wanted;
pub use target::{MAX_ID_BYTES, Target, shard};

pub use crate::wire::Record;
