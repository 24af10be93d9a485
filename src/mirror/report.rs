//! The mirror's gauges, its problems and its part of the status page.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::context::MirrorContext;
use super::core::{Line, News, Stuck};
use super::ownership::Shards;
use crate::telemetry::board::{self, Held, LIST_LENGTH, MirrorView};
use crate::telemetry::metrics::METRICS;
use crate::telemetry::problems::GRACE;

const NEWS: [(News, &str); 3] =
    [(News::Hints, "hints"), (News::LongPoll, "long_poll"), (News::Polling, "polling")];

pub struct MirrorReport {
    context: Arc<MirrorContext>,
    /// By the label of each reason that has been seen.
    stuck_counts: BTreeMap<&'static str, i64>,
}

impl MirrorReport {
    pub fn new(context: Arc<MirrorContext>) -> Self {
        Self { context, stuck_counts: [("no_worker", 0)].into() }
    }

    pub fn post(&mut self, shards: &Shards) {
        let (name, shards) = (self.context.name.as_str(), shards.lock());
        let copy = self.context.settings().copy;
        let mut view = MirrorView {
            copies_streams: copy.has_streams(),
            outcomes: copy.has_outcomes().then_some(METRICS.mirror_outcomes.with([name]).get()),
            events: METRICS.mirror_events.with([name]).get(),
            gaps: METRICS.mirror_gaps.with([name]).get(),
            ..MirrorView::default()
        };
        let (mut lag, mut open_streams, mut examples) = (0u64, [0; NEWS.len()], BTreeMap::new());
        self.stuck_counts.values_mut().for_each(|count| *count = 0);
        for workflow in shards.values().flat_map(|shard| shard.tracker.unfinished()) {
            view.workflows += 1;
            lag = lag.saturating_add(workflow.uncopied_events);
            workflow.news.into_iter().for_each(|news| open_streams[news as usize] += 1);
            let (Some(Stuck { reason, detail }), workflow_id) = (workflow.stuck, workflow.workflow_id) else {
                continue;
            };
            *self.stuck_counts.entry(reason.label()).or_default() += 1;
            if !reason.may_pass() || workflow.stuck_since.is_some_and(|since| since.elapsed() >= GRACE) {
                examples
                    .entry(reason.label())
                    .or_insert_with(|| format!("the workflow {workflow_id} cannot be copied: {detail}"));
            }
            if view.stuck.len() < 5 * LIST_LENGTH {
                view.stuck.push(Held {
                    workflow_id: workflow_id.into(),
                    reason: reason.label(),
                    detail: detail.clone(),
                    ..Held::default()
                });
            }
        }
        for (reason, count) in &self.stuck_counts {
            METRICS.mirror_stuck_workflows.with([name, reason]).set(*count);
            self.context.component.track(reason, examples.get(reason).map_or(Ok(()), Err));
        }
        for (news, label) in NEWS {
            METRICS.mirror_open_streams.with([name, label]).set(open_streams[news as usize]);
        }
        let due = shards
            .values()
            .flat_map(|shard| [Line::Prompt, Line::Idle].map(|line| shard.tracker.next_due(line)));
        let overdue = due.flatten().min().map_or(0, |at| at.elapsed().as_secs());
        METRICS.mirror_lag_seconds.with([name]).set(overdue as i64);
        METRICS.mirror_lag_events.with([name]).set(lag.min(i64::MAX as u64) as i64);
        METRICS.mirror_workflows.with([name]).set(view.workflows as i64);
        board::post_mirror(name, view);
    }
}
