//! Counts what came out of the demo, from the output topic and from Temporal's histories.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;
use std::time::Duration;

use anyhow::{Result, ensure};
use rdkafka::Offset;

use super::orders::OrderLine;
use crate::cli::say;
use crate::kafka::{Cluster, Reader};
use crate::record::Record;
use crate::temporal::api::history::v1::history_event::Attributes;
use crate::temporal::{Temporal, millis};
use crate::wire::accumulator::{BATCHES_TOPIC, Counts};
use crate::wire::checkpoint::STREAM_TOPIC;
use crate::wire::{Batch, Item};

#[derive(Default)]
pub struct DemoTally {
    events: u64,
    expected: BTreeSet<(String, String)>,
    /// How many batches each group and item key was in.
    delivered: BTreeMap<(String, String), u64>,
    batches: u64,
    /// Summed over the workflows that have completed.
    received: u64,
    duplicates: u64,
    signals: usize,
    peak_rate: usize,
}

impl DemoTally {
    pub fn new(lines: &[OrderLine]) -> Self {
        let expected = lines.iter().map(|line| (line.order_id.clone(), line.item_id.clone())).collect();
        Self { events: lines.len() as u64, expected, ..Self::default() }
    }

    /// Prints batches until the completed workflows account for every event. It blocks.
    pub fn read_batches(
        &mut self,
        cluster: &Cluster,
        topic: &str,
        may_wait: impl Fn() -> bool,
    ) -> Result<()> {
        let reader = Reader::new(&cluster.settings, "demo")?;
        let mut starts: Vec<_> =
            cluster.partitions(topic)?.into_iter().map(|partition| (partition, Offset::Beginning)).collect();
        while self.received < self.events && may_wait() {
            let mut outcome = Ok(());
            reader.read(&starts.clone(), |record| {
                starts[record.partition as usize].1 = Offset::Offset(record.offset + 1);
                outcome = self.count(record);
                if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            })?;
            outcome?;
            std::thread::sleep(Duration::from_millis(100));
        }
        Ok(())
    }

    fn count(&mut self, record: &Record) -> Result<()> {
        // The embedded broker hands over its transaction markers too.
        let (Some(stream_topic), Some(value)) = (record.header_text(STREAM_TOPIC), record.value) else {
            return Ok(());
        };
        if stream_topic == BATCHES_TOPIC {
            let Batch::<Item> { group, reason, items, .. } = serde_json::from_slice(value)?;
            let first = items.first().map_or("", |item| item.value.get());
            let reason = serde_json::json!(reason);
            let reason = reason.as_str().unwrap_or_default();
            say(format_args!("  batch  {group:<10} {:>5} items  {reason}  {first} …", items.len()))?;
            self.batches += 1;
            for item in items {
                *self.delivered.entry((group.clone(), item.key)).or_default() += 1;
            }
        } else if let Ok(completed) = serde_json::from_slice::<Counts>(value) {
            self.received += completed.received;
            self.duplicates += completed.duplicates;
        }
        Ok(())
    }

    pub async fn read_histories(&mut self, temporal: &Temporal) -> Result<()> {
        for run in temporal.list("", Vec::new()).await?.0.into_iter().filter_map(|run| run.execution) {
            let (mut times, mut token) = (Vec::new(), Vec::new());
            loop {
                let (events, next_token) =
                    temporal.history_backwards(&run.workflow_id, &run.run_id, token).await?;
                let signals = events.iter().filter(|event| {
                    matches!(event.attributes, Some(Attributes::WorkflowExecutionSignaledEventAttributes(_)))
                });
                times.extend(signals.map(|event| millis(event.event_time)));
                if next_token.is_empty() {
                    break;
                }
                token = next_token;
            }
            let in_second_from =
                |start: &i64| times.iter().filter(|time| (*start..start + 1000).contains(time)).count();
            self.peak_rate = times.iter().map(in_second_from).fold(self.peak_rate, usize::max);
            self.signals += times.len();
        }
        Ok(())
    }

    pub fn judge(&self) -> Result<()> {
        let Self { events, duplicates, .. } = *self;
        let (went_in, came_out) = (self.expected.len() as u64, self.delivered.len());
        let (items, resent) = (self.delivered.values().sum::<u64>(), events - went_in);
        say(format_args!("\n  events              {events:>6}  of which {resent} were resent"))?;
        say(format_args!("  signals             {:>6}", self.signals))?;
        say(format_args!("  duplicates dropped  {duplicates:>6}"))?;
        say(format_args!("  items out           {items:>6}  in {} batches", self.batches))?;
        say(format_args!("  peak signal rate    {:>6}  in one second, to one workflow", self.peak_rate))?;
        let are_same = self.delivered.keys().eq(&self.expected);
        ensure!(are_same, "{went_in} distinct items went in and {came_out} came out");
        ensure!(items == went_in, "some items came out twice");
        ensure!(duplicates == resent, "{resent} events were resent and {duplicates} were dropped");
        ensure!(self.peak_rate <= 5, "a workflow got over 5 signals in one second");
        say("\nThe counts agree: nothing lost, nothing twice.")
    }
}
