//! Protobuf messages as canonical JSON, under schemas from the registry or a file.

mod bounded;
mod built_in;
mod descriptor;
mod editions;
mod local;
mod paths;
mod pool;
mod printer;
mod registered;
#[cfg(test)]
mod tests;
mod tokens;

pub use local::load;
pub use paths::find;
pub use printer::read;
pub use registered::Schema;
