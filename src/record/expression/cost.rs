//! What one record's expressions may spend. The library's functions take no state, so the meter is the thread's.
//!
//! A step is one operation, one value that is read or copied, or 32 bytes of text. Steps are counted, never timed,
//! so that a record has the same fate on any machine.

use std::cell::Cell;

use cel::ExecutionError;
use cel::common::types::{CelBytes, CelInt, CelList, CelOptional, CelString};
use cel::common::value::{CowVal, Val};

use super::message::entries;

pub const MAX_STEPS: usize = 1_000_000;
const BYTES_A_STEP: usize = 32;
/// An empty map takes the memory of several values.
pub const MAP_STEPS: usize = 4;

thread_local!(static SPENT: Cell<usize> = const { Cell::new(0) });

pub fn begin_record() {
    SPENT.set(0);
}

/// For work that only explains, and must not change a record's fate.
pub fn free_of_charge<T>(work: impl FnOnce() -> T) -> T {
    let spent = SPENT.replace(0);
    let outcome = work();
    SPENT.set(spent);
    outcome
}

/// `||` and `exists` can swallow the error, so ask this after each expression.
pub fn is_exceeded() -> bool {
    SPENT.get() > MAX_STEPS
}

pub fn charge(steps: usize) -> Result<(), ExecutionError> {
    SPENT.set(SPENT.get().saturating_add(steps));
    if is_exceeded() { Err(ExecutionError::InternalError(String::new())) } else { Ok(()) }
}

pub fn charge_bytes(bytes: usize) -> Result<(), ExecutionError> {
    charge(1 + bytes / BYTES_A_STEP)
}

/// For all that a value holds, which a comparison may read and an operation may copy.
pub fn charge_value(value: &dyn Val) -> Result<(), ExecutionError> {
    if let Some(text) = value.downcast_ref::<CelString>() {
        charge_bytes(text.len())
    } else if let Some(bytes) = value.downcast_ref::<CelBytes>() {
        charge_bytes(bytes.len())
    } else if let Some(list) = value.downcast_ref::<CelList>() {
        charge(1)?;
        list.iter().try_for_each(|element| charge_value(&**element))
    } else if let Some(map) = entries(value) {
        charge(MAP_STEPS)?;
        map.iter()
            .try_for_each(|(key, value)| charge_value(key.inner()).and_then(|()| charge_value(&**value)))
    } else if let Some(inner) = value.downcast_ref::<CelOptional>().and_then(CelOptional::inner) {
        charge_value(inner)
    } else {
        charge(1)
    }
}

/// What the macro `sortBy` calls.
pub const SORT_BY_KEYS: &str = "@sortByAssociatedKeys";

/// The functions whose work or result can be far larger than their operands.
pub const AMPLIFIERS: [&str; 9] =
    ["split", "replace", "join", "indexOf", "lastIndexOf", "distinct", "sort", SORT_BY_KEYS, "lists.range"];

/// Before one of those runs.
pub fn charge_amplifier(name: &str, operands: &[CowVal]) -> Result<(), ExecutionError> {
    let text = |index: usize| {
        operands.get(index).and_then(|it| it.downcast_ref::<CelString>()).map_or("", |it| it.inner())
    };
    let length = operands.first().and_then(|it| it.downcast_ref::<CelList>()).map_or(0, |list| list.len());
    match name {
        "split" => charge(text(0).matches(text(1)).count()),
        "replace" => charge_bytes(text(0).matches(text(1)).count().saturating_mul(1 + text(2).len())),
        "join" => charge_bytes(length.saturating_mul(text(1).len())),
        "indexOf" | "lastIndexOf" => charge_bytes(text(0).len().saturating_mul(4 + text(1).len() / 8)),
        "sort" | SORT_BY_KEYS => charge(length * length.max(1).ilog2() as usize / 4),
        "distinct" => (0..length / 2).try_for_each(|_| charge_value(&*operands[0])),
        _ => charge(
            operands
                .first()
                .and_then(|it| it.downcast_ref::<CelInt>())
                .map_or(0, |it| (**it).max(0) as usize),
        ),
    }
}
