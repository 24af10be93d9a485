//! Carries out the core's commits.

use std::sync::Arc;
use std::time::Instant;

use anyhow::anyhow;
use rdkafka::error::RDKafkaErrorCode;
use rdkafka::{Offset, TopicPartitionList};

use super::assignment::Assignment;
use super::core::{Commit, Core};
use super::inbox::Inbox;
use crate::kafka::{self, Consumer};
use crate::telemetry::problems::Component;
use crate::wire::to_json;

pub struct Commits {
    consumer: Arc<Consumer>,
    component: Component,
    answers: Inbox<(Commit, Result<(), RDKafkaErrorCode>)>,
    last_failure: Option<RDKafkaErrorCode>,
}

impl Commits {
    pub fn new(consumer: Arc<Consumer>, component: Component) -> Self {
        Self { consumer, component, answers: Inbox::new(), last_failure: None }
    }

    /// None where the latest commit succeeded.
    pub fn last_failure(&self) -> Option<RDKafkaErrorCode> {
        self.last_failure
    }

    pub fn begin(&self, commit: Commit, assignment: &Assignment) {
        let mut offsets = TopicPartitionList::new();
        for (slot, note) in &commit.notes {
            let Some(partition) = assignment.partition(*slot) else { continue };
            let mut element = offsets.add_partition(&partition.topic, partition.index);
            let _ = element.set_offset(Offset::Offset(note.offset));
            element.set_metadata(String::from_utf8_lossy(&to_json(note)));
        }
        let consumer = self.consumer.clone();
        self.answers.spawn_blocking(move || (commit, kafka::commit(&consumer, &offsets)));
    }

    pub fn take_answer(&mut self, core: &mut Core) {
        use RDKafkaErrorCode::{
            AssignmentLost, FencedMemberEpoch, IllegalGeneration, RebalanceInProgress, StaleMemberEpoch,
            UnknownMemberId,
        };
        let Some((commit, outcome)) = self.answers.take() else { return };
        core.handle_commit(commit, outcome.is_ok(), Instant::now());
        self.last_failure = outcome.err();
        match outcome {
            Ok(()) => self.component.clear("commit"),
            Err(RebalanceInProgress | IllegalGeneration | UnknownMemberId | AssignmentLost) => {}
            Err(RDKafkaErrorCode::OffsetMetadataTooLarge) if core.shorten_notes() => {}
            Err(FencedMemberEpoch | StaleMemberEpoch) => {}
            Err(code) => {
                let error = anyhow!(code).context("cannot commit offsets, and sends nothing until it can");
                kafka::report(&self.component, "commit", &error);
            }
        }
    }
}
