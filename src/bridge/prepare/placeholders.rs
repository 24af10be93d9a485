//! Fills a case's templates, and so makes a call's envelope.

use std::collections::BTreeMap;

use chrono::DateTime;

use crate::bridge::core::{Entries, Envelope, Opening};
use crate::config::{JsonPart, JsonTemplate, KeyPath, Piece, Route, Template, Variable};
use crate::record::{DlqCause, Fields, Keyed, MAX_ID_BYTES, Refusal, Target, json};
use crate::wire::Encoding;

const MAX_FAIRNESS_KEY_BYTES: usize = 64;
/// Temporal keeps such task queues for itself.
const SYSTEM_PREFIX: &str = "/_sys/";

/// The year 2200, in milliseconds. A later time is most likely in microseconds, and Temporal's timers end soon after.
const LATEST_TIME: i64 = 7_258_118_400_000;

/// What placeholders are filled from.
pub struct Values<'a> {
    pub target: &'a Target<'a>,
    /// None for a case whose calls do not [depend on a record](Route::calls_depend_on_record).
    pub fields: Option<&'a Fields<'a>>,
    /// None for a flush too.
    pub item: Option<&'a Keyed<'a>>,
}

fn under(key: &'static str) -> impl Fn(Refusal) -> Refusal {
    move |Refusal { cause, message }| cause.because(format!("cannot fill {key}: {message}"))
}

fn millis_of(text: &str) -> Option<i64> {
    let number = || text.parse::<f64>().ok().filter(|it| it.is_finite()).map(|it| it.ceil() as i64);
    let time = DateTime::parse_from_rfc3339(text).ok().map(|time| time.timestamp_millis());
    time.or_else(number).filter(|millis| *millis < LATEST_TIME)
}

impl Values<'_> {
    pub fn envelope(&self, route: &Route) -> Result<Envelope, Refusal> {
        // A propagator does without its header, as it must for a record that has no trace.
        let header = |(name, it): (&String, &JsonTemplate)| Some((name.clone(), self.json(&it.parts).ok()?));
        let headers = route.workflow.headers.iter().filter_map(header).collect();
        let mut envelope = Envelope { headers, ..Envelope::default() };
        if route.has_signal_name() {
            envelope.handler_name = self.name(&route.signal.name).map_err(under("signal.name"))?;
        } else if let Some(name) = route.update_name() {
            envelope.handler_name = self.name(name).map_err(under("update.name"))?;
        }
        if route.delivery.starts_executions() {
            envelope.opening = Some(self.opening(route)?);
        }
        Ok(envelope)
    }

    fn opening(&self, route: &Route) -> Result<Opening, Refusal> {
        let workflow = &route.workflow;
        let args = match &workflow.args {
            _ if route.delivery.starts_activities() => None,
            Some(templates) => Some(templates.iter().map(|it| self.argument(it)).collect()),
            None if route.delivery.runs_each_record() => Some(self.whole_value().map(|only| vec![only])),
            None => None,
        };
        let fairness = workflow.priority.as_ref().and_then(|priority| priority.fairness_key.as_ref());
        let fairness = fairness.map(|it| self.text(it)).transpose();
        let mut fairness_key = fairness.map_err(under("workflow.priority.fairness_key"))?.unwrap_or_default();
        fairness_key.truncate(fairness_key.floor_char_boundary(MAX_FAIRNESS_KEY_BYTES));
        let activity_queue = route.activity_queue().map(|it| self.name(it)).transpose();
        let start_at = workflow
            .start_at
            .as_ref()
            .filter(|_| route.delivery.starts_workflows())
            .map(|path| self.time(path))
            .transpose();
        Ok(Opening {
            workflow_type: match &route.accumulator.activity {
                Some(activity) if route.delivery.starts_activities() => activity.name.clone(),
                _ => self.name(&workflow.r#type).map_err(under("workflow.type"))?,
            },
            task_queue: self.name(&workflow.task_queue).map_err(under("workflow.task_queue"))?,
            activity_queue: activity_queue.map_err(under("accumulator.activity.task_queue"))?,
            args: args.transpose().map_err(under("workflow.args"))?,
            memo: self.entries(&workflow.memo).map_err(under("workflow.memo"))?,
            search_attributes: self
                .entries(&workflow.search_attributes)
                .map_err(under("workflow.search_attributes"))?,
            fairness_key,
            start_at: start_at.map_err(under("workflow.start_at"))?,
            record: String::new(),
        })
    }

    fn fields(&self) -> &Fields<'_> {
        self.fields.expect("a case with a path in its templates depends on its records")
    }

    fn push(&self, piece: &Piece<Variable>, text: &mut String) -> Result<(), Refusal> {
        self.target.push(piece, text);
        if let Piece::Hole(Variable::At(path)) = piece { self.fields().push_text(path, text) } else { Ok(()) }
    }

    fn text(&self, template: &Template) -> Result<String, Refusal> {
        let mut text = String::new();
        template.pieces.iter().try_for_each(|piece| self.push(piece, &mut text))?;
        Ok(text)
    }

    /// Temporal would refuse a bad one for ever, and one with an empty part names what nobody polls or handles.
    fn name(&self, template: &Template) -> Result<String, Refusal> {
        if let Some(fixed) = template.fixed() {
            return Ok(fixed.into());
        }
        let mut name = String::new();
        for piece in &template.pieces {
            let before = name.len();
            self.push(piece, &mut name)?;
            if let (Piece::Hole(Variable::At(path)), true) = (piece, name.len() == before) {
                return Err(self.fields().lack(path));
            }
        }
        let is_fit = (1..=MAX_ID_BYTES).contains(&name.len())
            && name.trim() == name
            && !name.contains(char::is_control)
            && !name.starts_with(SYSTEM_PREFIX);
        if !is_fit {
            return Err(DlqCause::BadValue.because(format!(
                "{:?} is no name: expected up to {MAX_ID_BYTES} bytes, with no control character, no space at either end, and no {SYSTEM_PREFIX} at the start",
                &name[..name.floor_char_boundary(100)]
            )));
        }
        Ok(name)
    }

    fn time(&self, path: &KeyPath) -> Result<i64, Refusal> {
        let mut text = String::new();
        self.fields().push_text(path, &mut text)?;
        millis_of(text.trim()).ok_or_else(|| {
            DlqCause::BadValue.because(format!(
                "{path} is {:?}, which is no time; expected RFC 3339 with its zone, as in 2026-12-01T09:00:00Z, or milliseconds since 1970, and before the year 2200",
                &text[..text.floor_char_boundary(100)]
            ))
        })
    }

    fn argument(&self, template: &JsonTemplate) -> Result<(Encoding, Vec<u8>), Refusal> {
        if template.is_whole_value() {
            self.whole_value()
        } else {
            Ok((Encoding::Json, self.json(&template.parts)?))
        }
    }

    fn whole_value(&self) -> Result<(Encoding, Vec<u8>), Refusal> {
        let mut data = Vec::new();
        let encoding = self.item.map_or(Ok(Encoding::Null), |item| item.write_payload(&mut data))?;
        Ok((encoding, data))
    }

    fn json(&self, parts: &[JsonPart]) -> Result<Vec<u8>, Refusal> {
        let mut out = Vec::new();
        for part in parts {
            match (part, self.item) {
                (JsonPart::Literal(literal), _) => out.extend_from_slice(literal.as_bytes()),
                (JsonPart::Text(template), _) => json::write_string(&mut out, &self.text(template)?),
                (JsonPart::Value(path), Some(item)) if *path == KeyPath::VALUE => item.write_value(&mut out),
                (JsonPart::Value(path), _) => self.fields().push_json(path, &mut out)?,
            }
        }
        Ok(out)
    }

    fn entries(&self, templates: &BTreeMap<String, JsonTemplate>) -> Result<Entries, Refusal> {
        templates.iter().map(|(name, template)| Ok((name.clone(), self.json(&template.parts)?))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_has_its_zone_or_is_in_milliseconds() {
        for text in ["2026-12-01T00:00:00Z", "2026-12-01 01:00:00.000+01:00", "1796083200000", "1.7960832e12"]
        {
            assert_eq!(millis_of(text), Some(1_796_083_200_000), "{text}");
        }
        for text in
            ["", "soon", "2026-12-01", "2026-12-01T00:00:00", "1796083200000000", "NaN", "inf", "true"]
        {
            assert_eq!(millis_of(text), None, "{text}");
        }
    }
}
