//! What `weir peek` ends with.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use super::Preview;

#[derive(Default)]
pub struct Totals {
    records: usize,
    events: usize,
    /// By fate, and then by the case, rule or cause.
    counts: BTreeMap<&'static str, BTreeMap<String, usize>>,
    workflows: BTreeSet<String>,
}

impl Totals {
    /// Of one record.
    pub fn add(&mut self, previews: &[Preview]) {
        self.records += 1;
        for preview in previews {
            let by_case = || preview.case.map(|index| format!("case {index}"));
            let (fate, why) = match preview.outcome {
                "deliver" => ("delivered", by_case()),
                "flush" => ("flushed", by_case()),
                "dead_letter" => ("dead letters", preview.cause.map(String::from)),
                _ => ("skipped", preview.rule.clone()),
            };
            self.events += 1;
            *self.counts.entry(fate).or_default().entry(why.unwrap_or_default()).or_default() += 1;
            self.workflows.extend(preview.workflow_id.clone());
        }
    }
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

impl fmt::Display for Totals {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&counted(self.records, "record"))?;
        if self.events != self.records {
            write!(formatter, " with {}", counted(self.events, "event"))?;
        }
        write!(formatter, ", for {}", counted(self.workflows.len(), "workflow"))?;
        let none = BTreeMap::new();
        for fate in ["delivered", "flushed", "skipped", "dead letters"] {
            let Some(parts) = self.counts.get(fate).or((fate != "flushed").then_some(&none)) else {
                continue;
            };
            let count = parts.values().sum();
            let before = if fate == "delivered" { ':' } else { ',' };
            write!(
                formatter,
                "{before} {}",
                if fate == "dead letters" {
                    counted(count, "dead letter")
                } else {
                    format!("{count} {fate}")
                }
            )?;
            let named: Vec<_> = parts
                .iter()
                .filter(|(why, _)| !why.is_empty())
                .map(|(why, count)| format!("{why}: {count}"))
                .collect();
            if !named.is_empty() {
                write!(formatter, " ({})", named.join(", "))?;
            }
        }
        Ok(())
    }
}
