//! Carries out the core's commits.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use rdkafka::error::RDKafkaErrorCode;
use rdkafka::{Offset, TopicPartitionList};

use super::assignment::Assignment;
use crate::bridge::core::{Claims, Commit, Core};
use crate::bridge::inbox::Inbox;
use crate::bridge::route_context::RouteContext;
use crate::kafka::{self, Consumer};
use crate::wire::{CommitMetadata, to_json};

/// The coordinator writes a request as one batch, which `message.max.bytes` limits: to 1 MB by default.
const REQUEST_BYTES: usize = 256 << 10;
const LEAST_REQUEST_BYTES: usize = 8 << 10;
/// What the coordinator adds to each offset, beside the names of its group and its topic.
const OFFSET_OVERHEAD: usize = 64;
/// A coordinator that moves fails commits for less than this.
const PASSING_FAILURE: Duration = Duration::from_secs(10);

struct Committed {
    commit: Commit,
    outcome: Result<(), RDKafkaErrorCode>,
    claims: Option<Claims>,
}

pub struct Commits {
    consumer: Arc<Consumer>,
    context: Arc<RouteContext>,
    request_bytes: usize,
    answers: Inbox<Committed>,
    /// Without the failures that a rebalance explains.
    failing_since: Option<Instant>,
}

impl Commits {
    pub fn new(consumer: Arc<Consumer>, context: Arc<RouteContext>) -> Self {
        Self { consumer, context, request_bytes: REQUEST_BYTES, answers: Inbox::new(), failing_since: None }
    }

    pub fn has_lasting_failure(&self) -> bool {
        self.failing_since.is_some_and(|since| since.elapsed() > PASSING_FAILURE)
    }

    /// For a replica with no partitions, which no later commit would clear.
    pub fn forget_failure(&mut self) {
        self.failing_since = None;
        self.context.component.clear("commit");
    }

    /// It may take several requests. To the core, one that fails is a commit that got no answer.
    pub fn begin(&self, commit: Commit, assignment: &Assignment) {
        let (mut requests, mut room) = (Vec::new(), 0);
        for (id, metadata) in &commit.metadata {
            let Some(partition) = assignment.partition(*id) else { continue };
            let json = to_json(metadata);
            let bytes = json.len() + partition.topic.len() + self.context.group.len() + OFFSET_OVERHEAD;
            if bytes > room {
                requests.push(TopicPartitionList::new());
                room = self.request_bytes;
            }
            room = room.saturating_sub(bytes);
            let Some(request) = requests.last_mut() else { continue };
            let mut element = request.add_partition(&partition.topic, partition.index);
            let _ = element.set_offset(Offset::Offset(metadata.offset));
            element.set_metadata(String::from_utf8_lossy(&json));
        }
        let (consumer, context) = (self.consumer.clone(), self.context.clone());
        self.answers.spawn_blocking(move || {
            let outcome = requests.iter().try_for_each(|it| kafka::commit(&consumer, it));
            let claims = (commit.reads_claims && outcome.is_ok()).then(|| read_claims(&context)).flatten();
            Committed { commit, outcome, claims }
        });
    }

    pub fn take_answer(&mut self, core: &mut Core) {
        use RDKafkaErrorCode::{
            AssignmentLost, FencedMemberEpoch, IllegalGeneration, InvalidCommitOffsetSize,
            MessageSizeTooLarge, OffsetMetadataTooLarge, RebalanceInProgress, StaleMemberEpoch, Unknown,
            UnknownMemberId,
        };
        let Some(Committed { commit, outcome, claims }) = self.answers.take() else { return };
        if commit.reads_claims {
            core.handle_claims(claims, Instant::now());
        }
        let has_metadata = !commit.metadata.is_empty();
        let may_be_too_large = commit.metadata.len() > 1 && self.request_bytes > LEAST_REQUEST_BYTES;
        if let (Err(code), true) = (outcome, commit.is_last) {
            tracing::warn!(
                route = self.context.name,
                "the last commit failed, so the next owner will check Temporal's histories: {code}"
            );
        }
        core.handle_commit(commit, outcome.is_ok(), Instant::now());

        match outcome {
            Ok(()) if has_metadata => self.forget_failure(),
            Ok(()) => {}
            Err(RebalanceInProgress | IllegalGeneration | UnknownMemberId | AssignmentLost) => {}
            Err(OffsetMetadataTooLarge) if core.shorten_metadata() => {}
            // Kafka 4 gives no code of its own for a batch that is too large.
            Err(InvalidCommitOffsetSize | MessageSizeTooLarge | Unknown) if may_be_too_large => {
                self.request_bytes /= 2
            }
            Err(FencedMemberEpoch | StaleMemberEpoch) => {}
            Err(code) => {
                self.failing_since.get_or_insert_with(Instant::now);
                let error = anyhow!(code).context("cannot commit offsets, and sends nothing until it can");
                kafka::report(&self.context.component, "commit", &error);
            }
        }
    }
}

/// It blocks. A partition that is new to this replica may have a claim already, so it names none.
fn read_claims(context: &RouteContext) -> Option<Claims> {
    let commits = context.cluster.commits(&context.group, None);
    let commits = commits
        .context("cannot read the group's offsets, and takes no more slots of max_running until it can");
    let commits = kafka::track(&context.component, "max_running", commits)?;
    let own = commits.iter().filter(|(partition, ..)| context.inputs.has(&partition.topic));
    let metadata = own.filter_map(|(.., metadata)| CommitMetadata::parse(metadata));
    Some(metadata.filter_map(|metadata| Some((metadata.epoch, metadata.slots?))).collect())
}
