//! From a record's bytes to a keyed item.

mod avro;
mod decoder;
mod document;
mod doubts;
mod elements;
mod encode;
mod explanation;
mod expression;
mod facts;
mod fields;
mod format;
pub mod framing;
mod glue;
pub mod json;
mod judge;
mod lines;
mod miss;
mod payload;
mod places;
mod protobuf;
mod refusal;
mod registry;
mod rules;
mod schema_id;
mod selection;
mod shapes;
mod spelling;
mod target;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;
mod varint;
mod view;

pub use decoder::{Decoded, Decoder, Keyed};
pub use doubts::is_cloud_event;
pub use elements::Element;
pub use encode::encode;
pub use explanation::Explanation;
pub use expression::{Compiler, Mistake, implies};
pub use fields::Fields;
pub use format::self_contained;
pub use refusal::{DlqCause, Refusal, Undecoded};
pub use registry::{Fetched, Registry, SchemaSource};
pub use rules::covers;
pub use schema_id::Wanted;
pub use shapes::Shape;
pub use spelling::push_number;
pub use target::{MAX_ID_BYTES, Target, shard};

pub use crate::wire::Record;
