//! Notices that a route is about to read again what it read under another name.

use std::time::{Duration, Instant};

use anyhow::Result;

use crate::config::StartFrom;
use crate::kafka::{Cluster, Partition};

/// The route waits meanwhile.
const LONGEST_SEARCH: Duration = Duration::from_secs(5);

/// A warning where another group of weir's has read these partitions, for which the route's has no offsets.
/// `own_groups` are those of the file's routes. It blocks.
pub fn warning(
    cluster: &Cluster,
    own_groups: &[String],
    (group, start_from): (&str, StartFrom),
    partitions: &[Partition],
) -> Result<Option<String>> {
    let began = Instant::now();
    let is_other = |name: &String| name.starts_with("weir-") && !own_groups.contains(name);
    let mut others: Vec<_> = cluster.groups()?.into_iter().filter(is_other).collect();
    // A new name is mostly like the old one, and there may be no time for all.
    others.sort_by_cached_key(|name| strsim::levenshtein(name, group));
    for other in others.iter().take_while(|_| began.elapsed() < LONGEST_SEARCH) {
        let Ok(Some(partition)) = cluster.first_read(other, partitions) else { continue };
        let fate = match start_from {
            StartFrom::Earliest => "deliver the whole topic again".into(),
            _ => format!("start from {}, and not where that one stopped", String::from(start_from)),
        };
        return Ok(Some(format!(
            "the group {other} has read {partition}, and this route's group {group} has no offset for it, so it will {fate}; if the route was renamed, set `consumer_group: {other}`"
        )));
    }
    Ok(None)
}
