//! What gives way when the buffer fills, and how groups that were left in Kafka are fetched again.

mod asides;
mod catch_up;
pub mod overflow;
mod pass;
mod pauses;

pub use self::asides::Asides;
pub use self::catch_up::CatchUp;
pub use self::overflow::Load;
pub use self::pauses::Pauses;
