//! What each `payload` needs of its route.

use super::findings::Violations;
use crate::config::*;

/// For one case.
pub fn check(route: &Route, found: &mut Violations) {
    match route.payload() {
        PayloadFormat::Json => {}
        PayloadFormat::Protobuf | PayloadFormat::ProtobufJson => {
            found.require(route.format == Format::Protobuf, "payload", "needs `format: protobuf`");
            let picks_fields = route.computes_item();
            let why = "needs a message, and a map or `let` in `item_value` makes none; give the path of a message, or use `json`";
            found.require(!picks_fields, "payload", why);
        }
        PayloadFormat::Bytes => found.require(
            route.split.is_none() && route.item_value.iter().all(|it| *it == ItemValue::Path(KeyPath::VALUE)),
            "payload",
            "`bytes` is the record's whole value, so it cannot go with `item_value` or `split`",
        ),
    }
}

pub fn warning(route: &Route) -> Option<&'static str> {
    let cases = route.by_case();
    let sends_message_as_json =
        |case: &Route| case.payload.is_none() && case.passes_whole_values() && !case.computes_item();
    let has_no_effect = route.payload.is_some_and(|it| it != PayloadFormat::Json)
        && !cases.iter().any(Route::passes_whole_values);
    if route.format == Format::Protobuf && cases.iter().any(sends_message_as_json) {
        Some(
            "is not set, so the route sends its Protobuf records as plain JSON, which a workflow that takes the message cannot read; set `payload: protobuf`, or `payload: json` if that is meant",
        )
    } else {
        has_no_effect
            .then_some("has no effect, since no record's value is a whole argument: batches stay JSON")
    }
}
