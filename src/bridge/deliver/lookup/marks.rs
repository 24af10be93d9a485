//! Where each kind of delivery leaves its records' positions in a history.

use crate::bridge::core::Position;
use crate::temporal::api::common::v1::Header;
use crate::temporal::api::history::v1::history_event::Attributes;
use crate::temporal::api::update::v1::Request;
use crate::wire::{POSITIONS_HEADER, Positions, Records, Source};

const REASON_BEGINNING: &str = "weir: ";
const BEFORE_POSITION: &str = "position ";

pub fn positions_in(header: Option<&Header>) -> Option<Positions> {
    serde_json::from_slice(&header?.fields.get(POSITIONS_HEADER)?.data).ok()
}

/// A cancellation and a termination have no header. Histories hold this, so its end must never change.
pub fn reason_for(source: Option<Source>, Position { epoch, last, .. }: &Position) -> String {
    let record =
        source.map_or(String::new(), |it| format!("record {}[{}]@{}, ", it.topic, it.partition, it.offset));
    format!("{REASON_BEGINNING}{record}{BEFORE_POSITION}{epoch}:{last}")
}

fn position_in_reason(reason: &str) -> Option<Positions> {
    let (record, position) = reason.strip_prefix(REASON_BEGINNING)?.rsplit_once(BEFORE_POSITION)?;
    let (epoch, offset) = position.rsplit_once(':')?;
    let records = record_in_reason(record).into_iter().collect();
    Some(Positions { last: [(epoch.into(), offset.parse().ok()?)].into(), records, ..Positions::default() })
}

fn record_in_reason(text: &str) -> Option<Records> {
    let (topic, rest) = text.strip_prefix("record ")?.strip_suffix(", ")?.split_once('[')?;
    let (partition, offset) = rest.split_once("]@")?;
    let offset = offset.parse().ok().filter(|offset| (0..i64::MAX).contains(offset))?;
    Some(Records {
        topic: topic.into(),
        partition: partition.parse().ok()?,
        offsets: [offset].into_iter().collect(),
    })
}

/// The update that an event has put into its history.
pub fn update_in(attributes: &Attributes) -> Option<&Request> {
    match attributes {
        Attributes::WorkflowExecutionUpdateAcceptedEventAttributes(it) => it.accepted_request.as_ref(),
        // A reset writes these for the updates that it applies again.
        Attributes::WorkflowExecutionUpdateAdmittedEventAttributes(it) => it.request.as_ref(),
        _ => None,
    }
}

/// None for an event that no record caused.
pub fn positions_of(attributes: &Attributes) -> Option<Positions> {
    match attributes {
        // A later run may have a copy of the first one's header, which is older than its signals.
        Attributes::WorkflowExecutionStartedEventAttributes(started) => {
            positions_in(started.header.as_ref().filter(|_| started.continued_execution_run_id.is_empty()))
        }
        Attributes::WorkflowExecutionSignaledEventAttributes(signal) => positions_in(signal.header.as_ref()),
        Attributes::WorkflowExecutionCancelRequestedEventAttributes(it) => position_in_reason(&it.cause),
        Attributes::WorkflowExecutionTerminatedEventAttributes(it) => position_in_reason(&it.reason),
        _ => positions_in(update_in(attributes)?.input.as_ref()?.header.as_ref()),
    }
}
