//! One file for each kind of `delivery`: its call, its lookup, and what Temporal's answers mean for it.

mod activity;
mod ending;
mod signal;
mod signal_with_start;
mod start;
mod update;

use std::sync::Arc;

use futures::future::BoxFuture;

use super::attempt::{Attempt, Meters};
use super::request::RequestSource;
use crate::bridge::core::{Answer, CallPolicy, CaseSettings};
use crate::config::{Delivery, Route};
use crate::temporal::CallError;

pub fn deliverer(delivery: Delivery) -> &'static dyn Deliverer {
    match delivery {
        Delivery::SignalWithStart => &signal_with_start::SignalWithStartDelivery,
        Delivery::Start => &start::StartDelivery,
        Delivery::Signal => &signal::SignalDelivery,
        Delivery::Update => &update::UpdateDelivery { with_start: false },
        Delivery::UpdateWithStart => &update::UpdateDelivery { with_start: true },
        Delivery::Cancel => &ending::EndingDelivery { terminates: false },
        Delivery::Activity => &activity::ActivityDelivery,
        Delivery::Terminate => &ending::EndingDelivery { terminates: true },
    }
}

/// Each `route` here is the route as one case makes it.
pub trait Deliverer: Sync {
    fn policy(&self, route: &Route) -> CallPolicy;
    /// Builds the request now, and sends it when polled.
    fn send(
        &self,
        source: &RequestSource,
        attempt: Arc<Attempt>,
    ) -> BoxFuture<'static, Result<Answer, CallError>>;
    /// What an error means. One that it hands back is tried again.
    fn answer_to(&self, error: CallError, attempt: &Attempt) -> Result<Answer, CallError>;
    /// Counts a call that was accepted.
    fn count(&self, meters: &Meters, items: usize);
    /// What `weir peek` prints before "workflow" or "activity".
    fn verb(&self, handler_name: &str) -> String;
}

/// For the core, in the order of the route's cases.
pub fn case_settings(route: &Route) -> Vec<CaseSettings> {
    route
        .by_case()
        .iter()
        .map(|case| CaseSettings::new(case, deliverer(case.delivery).policy(case)))
        .collect()
}
