//! The times that choose records, as commands take them.

use anyhow::{Result, ensure};
use chrono::{DateTime, Utc};

use crate::config::Span;

#[derive(Clone, Debug, Default, clap::Args)]
pub struct Period {
    /// Only records with this timestamp or a later one, such as 2026-12-18T09:00:00Z
    #[arg(long, value_name = "TIME", value_parser = time)]
    from: Option<DateTime<Utc>>,
    /// Only records with an earlier timestamp than this
    #[arg(long, value_name = "TIME", value_parser = time)]
    to: Option<DateTime<Utc>>,
}

fn time(text: &str) -> Result<DateTime<Utc>, &'static str> {
    text.trim().parse().map_err(|_| "expected RFC 3339 with a zone, such as 2026-12-18T09:00:00Z")
}

/// The first millisecond that is not before it.
fn millis(time: DateTime<Utc>) -> i64 {
    time.timestamp_millis() + i64::from(!time.timestamp_subsec_nanos().is_multiple_of(1_000_000))
}

impl Period {
    pub fn last(Span(length): Span) -> Self {
        Self { from: Some(Utc::now() - length), to: None }
    }

    pub fn check(&self) -> Result<()> {
        ensure!(self.from.zip(self.to).is_none_or(|(from, to)| from < to), "--from must be before --to");
        Ok(())
    }

    /// In milliseconds since 1970.
    pub fn start(&self) -> Option<i64> {
        self.from.map(millis)
    }

    pub fn end(&self) -> Option<i64> {
        self.to.map(millis)
    }

    pub fn is_whole(&self) -> bool {
        self.from.is_none() && self.to.is_none()
    }

    pub fn contains(&self, timestamp: i64) -> bool {
        self.start().is_none_or(|start| timestamp >= start) && self.end().is_none_or(|end| timestamp < end)
    }
}
