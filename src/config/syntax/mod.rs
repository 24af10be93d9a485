//! The values that have a syntax of their own.

mod conditions;
mod inputs;
mod item_value;
mod keys;
mod lets;
mod literal;
mod start_from;
mod templates;
mod values;

pub use conditions::*;
pub use inputs::*;
pub use item_value::*;
pub use keys::*;
pub use lets::*;
pub use literal::*;
pub use start_from::*;
pub use templates::*;
pub use values::*;
