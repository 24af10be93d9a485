//! The bridge: one consumer group and one thread for each route.

mod consume;
mod core;
mod dead_letters;
mod deliver;
mod driver;
mod inbox;
mod launch;
mod prepare;
mod report;
mod route_context;

pub use self::consume::renamed;
#[cfg(feature = "internals")]
pub use self::core::{Answer, Call, Core, HistorySize, ResumePoint, Settings};
pub use self::core::{Arrival, Opening};
pub use self::dead_letters::{replay, replay_group};
#[cfg(feature = "internals")]
pub use self::deliver::case_settings;
pub use self::deliver::deliverer;
pub use self::launch::run;
pub use self::prepare::{Intake, Origin, Taken};
