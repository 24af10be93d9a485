//! Protobuf messages as canonical JSON, under schemas from the registry or a file.

mod bounded;
mod built_in;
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

pub use local::load;
pub use message::Message;
pub use paths::{find, find_message};
pub use printer::read;
pub use registered::ProtobufSchema;
