//! Protobuf messages as canonical JSON, under schemas from the registry or a file.

mod bounded;
mod built_in;
mod delimited;
mod descriptor;
mod editions;
mod local;
mod message;
mod paths;
mod pool;
mod printer;
mod registered;
#[cfg(test)]
mod tests;
mod tokens;

pub use delimited::read_local;
pub use local::load;
pub use message::Message;
pub use paths::{Found, field_named, find, find_message, has_default, visit};
pub use printer::{Shape, key_text, read, unpack, value_kind};
pub use registered::ProtobufSchema;
