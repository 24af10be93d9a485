//! What the namespace's cluster can be trusted with: current histories, and long keywords.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use sha2::{Digest, Sha256};

use super::api::common::v1::Payload;
use super::{CallResult, Cause, Temporal};
use crate::telemetry::{lock, warnings};
use crate::wire::{hex, to_json};

/// How long an answer is used: where the namespace can fail over, and where it cannot.
const GLOBAL_PAUSE: Duration = Duration::from_secs(5);
const LOCAL_PAUSE: Duration = Duration::from_secs(60);
const LONGEST_WAIT: Duration = Duration::from_secs(2);
/// The width of an SQL visibility store's Keyword columns.
const MAX_KEYWORD_CHARS: usize = 255;
/// The frontend refuses more by default, and the record is then a dead letter.
const MAX_ATTRIBUTE_BYTES: usize = 2048;
const HASH_DIGITS: usize = 32;

pub struct Facts {
    /// The active cluster, where that is another.
    standby_of: Option<String>,
    /// The search attributes that an SQL store keeps in a Keyword column.
    sql_keywords: Vec<String>,
    stale_at: Instant,
}

/// A hosted service may refuse to describe itself, and then has neither limit.
fn unless_refused<T: Default>(answer: CallResult<T>) -> CallResult<T> {
    match answer {
        Err(error) if matches!(error.cause, Cause::Denied | Cause::Rejected) => Ok(T::default()),
        answer => answer,
    }
}

/// Text that is too long, cut, and ending in a hash of the whole.
fn shortened(payload: &Payload) -> Option<String> {
    let text: String = serde_json::from_slice(&payload.data).ok()?;
    text.chars().nth(MAX_KEYWORD_CHARS)?;
    let start: String = text.chars().take(MAX_KEYWORD_CHARS - HASH_DIGITS - 1).collect();
    Some(format!("{start}~{}", hex(&Sha256::digest(&text)[..HASH_DIGITS / 2])))
}

impl Temporal {
    async fn facts(&self) -> CallResult<Arc<Facts>> {
        let fresh = || lock(&self.shared.facts).clone().filter(|facts| Instant::now() < facts.stale_at);
        // Those that wait take the first one's answer. If it is slow they ask too, so that none waits for many.
        let _turn = tokio::time::timeout(LONGEST_WAIT, self.shared.facts_turn.lock()).await;
        if let Some(facts) = fresh() {
            return Ok(facts);
        }
        let namespace = unless_refused(self.describe_namespace().await)?;
        let aliases = namespace.config.unwrap_or_default().custom_search_attribute_aliases;
        let cluster = if namespace.is_global_namespace || !aliases.is_empty() {
            unless_refused(self.cluster_info().await)?
        } else {
            Default::default()
        };
        let replication = namespace.replication_config.unwrap_or_default();
        let is_replica = replication.clusters.iter().any(|it| it.cluster_name == cluster.cluster_name);
        let is_sql = ["sql", "postgres"].iter().any(|name| cluster.visibility_store.contains(name));
        let is_keyword =
            |column: &str| column.strip_prefix("Keyword").is_some_and(|it| !it.starts_with("List"));
        let keywords = aliases.into_iter().filter(|(column, _)| is_sql && is_keyword(column));
        let facts = Arc::new(Facts {
            standby_of: Some(replication.active_cluster_name)
                .filter(|it| is_replica && *it != cluster.cluster_name),
            sql_keywords: keywords.map(|(_, name)| name).collect(),
            stale_at: Instant::now() + if namespace.is_global_namespace { GLOBAL_PAUSE } else { LOCAL_PAUSE },
        });
        *lock(&self.shared.facts) = Some(facts.clone());
        Ok(facts)
    }

    /// How long closed runs are kept, in milliseconds. None where the server does not say.
    pub async fn retention_millis(&self) -> CallResult<Option<i64>> {
        let config = unless_refused(self.describe_namespace().await)?.config;
        Ok(config
            .and_then(|it| it.workflow_execution_retention_ttl)
            .map(|it| it.seconds.saturating_mul(1000)))
    }

    /// Fails on a standby cluster, which forwards signals and reads histories from its own older copy.
    pub async fn require_current_histories(&self) -> CallResult<()> {
        if self.shared.forwards_reads {
            return Ok(());
        }
        let Some(active) = &self.facts().await?.standby_of else { return Ok(()) };
        Err(Cause::Standby.because(format_args!(
            "{} is a standby cluster of the namespace, so its histories may lack what was sent; set temporal.address to the active cluster {active}, or temporal.forwards_reads if its policy is all-apis-forwarding",
            self.address()
        )))
    }

    /// Temporal accepts a longer Keyword than an SQL store holds, and then never lists the run.
    pub(super) async fn fit_keywords(&self, attributes: &mut HashMap<String, Payload>) -> CallResult<()> {
        for (name, payload) in attributes {
            if (MAX_KEYWORD_CHARS..=MAX_ATTRIBUTE_BYTES).contains(&payload.data.len())
                && let Some(short) = shortened(payload)
                && self.facts().await?.sql_keywords.contains(name)
            {
                payload.data = to_json(&short);
                warnings::raise(
                    "temporal",
                    "long_keyword",
                    format_args!(
                        "the search attribute {name} was cut to the {MAX_KEYWORD_CHARS} characters that an SQL visibility store holds; give it a shorter value, or the type Text"
                    ),
                );
            }
        }
        Ok(())
    }
}
