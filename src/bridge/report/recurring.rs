//! A problem that shows itself by repeating, and so is over when it has been quiet for a while.

use std::fmt::Display;
use std::time::{Duration, Instant};

use rdkafka::error::KafkaError;

use crate::kafka;
use crate::telemetry::problems::Component;

const QUIET: Duration = Duration::from_secs(5);

pub struct Recurring {
    component: Component,
    cause: &'static str,
    seen_at: Option<Instant>,
}

impl Recurring {
    pub fn new(component: &Component, cause: &'static str) -> Self {
        Self { component: component.clone(), cause, seen_at: None }
    }

    pub fn report(&mut self, message: impl Display) {
        self.component.report(self.cause, message);
        self.seen_at = Some(Instant::now());
    }

    pub fn report_kafka(&mut self, error: &KafkaError) {
        if error.rdkafka_error_code().is_some_and(kafka::is_of_a_move) {
            self.component.report_if_lasting(self.cause, error);
            self.seen_at = Some(Instant::now());
        } else {
            self.report(error);
        }
    }

    pub fn clear_if_quiet(&mut self) {
        if self.seen_at.take_if(|at| at.elapsed() > QUIET).is_some() {
            self.component.clear(self.cause);
        }
    }
}

/// A driver that takes this one's place would not know of the problem, and so never clear it.
impl Drop for Recurring {
    fn drop(&mut self) {
        self.component.clear(self.cause);
    }
}
