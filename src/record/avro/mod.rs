//! Avro. Its schemas are parsed here, since a registry accepts many that a strict parser refuses.

#[cfg(test)]
mod against_library;
mod fingerprint;
mod layout;
mod local;
mod reader;
mod schema;
#[cfg(test)]
mod tests;
mod text;
mod writer;

pub use local::Local;
pub use reader::{QuotedNumbers, write_framed_json, write_json};
pub use schema::AvroSchema;
pub use writer::AvroWriter;
