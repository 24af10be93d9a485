//! CEL. The library parses and evaluates it. weir adds what that lacks: checks at load, a cost limit, a fixed order
//! of a map's keys, and arithmetic that mixes whole numbers with others.

mod compile;
mod cost;
mod encodings;
mod failure;
mod functions;
mod implication;
mod kinds;
mod lets;
mod message;
mod parse;
mod scope;
#[cfg(test)]
mod tests;
mod values;

pub use compile::{Compiler, Program};
pub use cost::free_of_charge;
pub use encodings::is_amqp_text;
pub use implication::implies;
pub use lets::{Computed, Lets};
pub use parse::Mistake;
pub use scope::Bound;

type Value = Box<dyn cel::common::value::Val>;

/// The events of a record that is split share its cost limit.
pub fn begin_event(is_first: bool) {
    values::begin_event();
    if is_first {
        cost::begin_record();
    }
}
