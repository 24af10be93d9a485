//! A workflow ID's histories, which lookups read through the real [`Trail`].

use super::workflow::Sent;
use crate::bridge::core::Found;
use crate::bridge::deliver::{Trail, reason_for};
use crate::config::Delivery;
use crate::temporal::api::common::v1::Header;
use crate::temporal::api::history::v1::history_event::Attributes;
use crate::temporal::api::history::v1::{
    HistoryEvent, WorkflowExecutionSignaledEventAttributes as Signaled,
    WorkflowExecutionTerminatedEventAttributes as Terminated,
    WorkflowExecutionUpdateAcceptedEventAttributes as Accepted,
};
use crate::temporal::api::update::v1::{Input, Request};
use crate::wire::{POSITIONS_HEADER, Positions, to_payload};

/// Temporal's clock is nearly as far behind as it may be, so that a lookup which stops too soon misses something.
const CLOCK_LAG_MS: i64 = 59_900;
const LONG_ACTIVITY_MS: i64 = 3_600_000;

#[derive(Default)]
struct ModelRun {
    events: Vec<HistoryEvent>,
    is_reset: bool,
}

/// Oldest run first.
#[derive(Default)]
pub struct Histories(Vec<ModelRun>);

impl Histories {
    pub fn begin_run(&mut self) {
        self.0.push(ModelRun::default());
    }

    fn append(&mut self, attributes: Attributes, wall_millis: i64) {
        let millis = wall_millis - CLOCK_LAG_MS;
        let time =
            prost_wkt_types::Timestamp { seconds: millis / 1000, nanos: (millis % 1000) as i32 * 1_000_000 };
        let event =
            HistoryEvent { event_time: Some(time), attributes: Some(attributes), ..Default::default() };
        self.0.last_mut().into_iter().for_each(|run| run.events.push(event.clone()));
    }

    pub fn take(&mut self, sent: &Sent, delivery: Delivery, wall_millis: i64) {
        let last =
            sent.positions.iter().map(|position| (position.epoch.to_string(), position.last)).collect();
        let positions = Positions { last, window: sent.ending.window, ..Positions::default() };
        let header = Some(Header { fields: [(POSITIONS_HEADER.into(), to_payload(&positions))].into() });
        let event = if delivery.sends_updates() {
            let accepted_request =
                Some(Request { input: Some(Input { header, ..Default::default() }), ..Default::default() });
            Attributes::WorkflowExecutionUpdateAcceptedEventAttributes(Accepted {
                accepted_request,
                ..Default::default()
            })
        } else if delivery.ends_workflows() {
            let reason = reason_for(None, &sent.positions[0]);
            Attributes::WorkflowExecutionTerminatedEventAttributes(Terminated {
                reason,
                ..Default::default()
            })
        } else {
            Attributes::WorkflowExecutionSignaledEventAttributes(Signaled { header, ..Default::default() })
        };
        self.append(event, wall_millis);
    }

    /// Its start is written now, with the time at which it began.
    pub fn end_long_activity(&mut self, wall_millis: i64) {
        self.append(
            Attributes::ActivityTaskStartedEventAttributes(Default::default()),
            wall_millis - LONG_ACTIVITY_MS,
        );
        self.append(Attributes::WorkflowTaskCompletedEventAttributes(Default::default()), wall_millis);
    }

    /// The latest run is then a copy of the beginning of any run.
    pub fn reset(&mut self, random: &mut fastrand::Rng) {
        if let Some(ModelRun { events, .. }) = random.choice(&self.0) {
            self.0.push(ModelRun { events: events[..random.usize(..=events.len())].into(), is_reset: true });
        }
    }

    pub fn follow(&self, mut trail: Trail) -> Found {
        for run in self.0.iter().rev() {
            let _ = run.events.iter().rev().all(|event| trail.read(event));
            if trail.end_run("run", run.is_reset) {
                break;
            }
        }
        trail.end()
    }
}
