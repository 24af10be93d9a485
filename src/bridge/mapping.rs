//! A hash of all that decides whether a record gives an item, and for which workflow.
//!
//! A note names workflows that are behind. Under other settings their records could map to other workflows, and
//! would then be taken for settled.

use anyhow::{Context, Result};
use base64::prelude::*;
use sha2::{Digest, Sha256};

use super::intake::max_item_bytes;
use crate::config::Route;

pub fn hash(route: &Route) -> Result<String> {
    let mut hash = Sha256::new();
    let reading = (route.format, route.key_format, &route.encoding, route.json_in_string, route.tombstones);
    let keys = (&route.group_key, &route.item_key, &route.workflow.id, route.workflow.shards);
    let item = (&route.item_value, &route.headers, route.signal.format, max_item_bytes(route));
    hash.update(format!("{reading:?}{keys:?}{item:?}"));
    for schema in route.schema.iter().chain(&route.key_schema) {
        hash.update(
            std::fs::read(&schema.file).with_context(|| format!("cannot read {}", schema.file.display()))?,
        );
        hash.update(schema.message.as_deref().unwrap_or_default());
    }
    Ok(BASE64_STANDARD.encode(&hash.finalize()[..9]))
}
