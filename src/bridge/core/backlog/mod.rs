//! What gives way when the buffer fills, and how groups that were left in Kafka are fetched again.

mod asides;
mod catch_up;
pub mod overflow;
mod parked;
mod parking;
mod pass;
mod pauses;
mod rounds;
mod survey;

pub use self::asides::{Aside, Asides};
pub use self::catch_up::CatchUp;
pub use self::overflow::Load;
pub use self::parking::Parking;
pub use self::pauses::Pauses;
pub use self::rounds::Rounds;
pub use self::survey::Survey;
