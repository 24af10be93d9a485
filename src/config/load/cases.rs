//! Lays each case over its route. That is done on the YAML, where a key that is left out differs from a default.

use serde::Deserialize;

use super::yaml::{MapEntry, Node, NodeKind};
use crate::config::{ConfigError, Route};

pub fn overlaid(route: &Node) -> Result<Vec<Route>, ConfigError> {
    let Some(Node { kind: NodeKind::List(cases), .. }) = route.get(&["cases"]) else { return Ok(Vec::new()) };
    let mut base = route.clone();
    base.remove(&["cases".into()]);
    let lay = |case: &Node| {
        let mut case = case.clone();
        case.remove(&["when".into()]);
        let mut merged = base.clone();
        // Fields that were picked for one case must not reach another's history.
        if case.get(&["item_value"]).is_some() {
            merged.remove(&["item_value".into()]);
        }
        merge(&mut merged, case);
        Route::deserialize(&merged)
    };
    cases.iter().map(lay).collect()
}

fn merge(under: &mut Node, over: Node) {
    match (&mut under.kind, over.kind) {
        (NodeKind::Map(entries), NodeKind::Map(laid)) => {
            for MapEntry { key, line, value } in laid {
                match entries.iter_mut().find(|entry| entry.key == key) {
                    Some(entry) => merge(&mut entry.value, value),
                    None => entries.push(MapEntry { key, line, value }),
                }
            }
        }
        (NodeKind::Map(_), NodeKind::Null) => {}
        (_, kind) => *under = Node { line: over.line, kind },
    }
}
