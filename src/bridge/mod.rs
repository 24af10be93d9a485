//! The bridge: one consumer group and one thread for each route.

mod aside_report;
mod assignment;
mod caller;
mod census;
mod commits;
mod core;
mod dead_letters;
mod driver;
mod fetcher;
mod first_offsets;
mod inbox;
mod intake;
mod launch;
mod lookup;
mod namespaces;
mod offset_checks;
mod placeholders;
mod recurring;
mod redelivery;
mod refetcher;
mod replay;
mod report;
mod request;
mod retention;
mod reused_offsets;
mod route_context;
mod rules;
mod schemas;
mod shares;
mod sorter;
mod source;
mod takeover;

#[cfg(feature = "internals")]
pub use self::core::{Answer, Call, Claim, Core, HistorySize, Now, Settings};
pub use self::core::{Arrival, Opening};
pub use self::intake::{Intake, Origin, Taken};
pub use self::launch::run;
pub use self::replay::{original, replay, replay_group};
pub use self::takeover::renamed;
