//! From the file's text to its types.
//!
//! No serde library for YAML does what users rely on here: to put `${…}` into scalars after parsing, to give every
//! error at once with its line, and to lay a case over its route. So only the parser is a library's.

pub mod cases;
pub mod deserialize;
pub mod secrets;
mod unicode;
pub mod yaml;

pub use unicode::{decode_text, decode_unicode, is_utf_32};
