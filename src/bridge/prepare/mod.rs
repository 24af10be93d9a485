//! From a fetched record to what the core takes, under the version of the rules that the record keeps.

mod crew;
mod intake;
mod placeholders;
mod redelivery;
mod rules;
mod schemas;
mod shares;
mod sorter;

pub use self::crew::{Helper, Job};
pub use self::intake::{Intake, Origin, Taken};
pub use self::placeholders::Values;
pub use self::rules::{Version, mapping};
pub use self::sorter::{Sorter, Tally};
