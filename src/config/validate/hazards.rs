//! Parts of a file that are each valid, and together could do harm.

use crate::config::{Config, Delivery, Mirror, Piece, Route, Template, Variable};

pub struct Hazard {
    pub what: String,
    pub mend: &'static str,
    pub may_be_meant: bool,
}

/// The fixed text at each end of a route's workflow IDs, for one of its topics.
struct IdShape {
    start: String,
    /// None where all of the ID is fixed.
    end: Option<String>,
}

impl IdShape {
    fn all(name: &str, route: &Route) -> Vec<Self> {
        let shape = |topic: Option<&String>| {
            let mut shape = Self { start: String::new(), end: None };
            for piece in &route.workflow.id.pieces {
                let text = match (piece, topic) {
                    (Piece::Text(text), _) => text,
                    (Piece::Hole(Variable::Route), _) => name,
                    (Piece::Hole(Variable::Topic), Some(topic)) => topic,
                    (Piece::Hole(_), _) => {
                        shape.end = Some(String::new());
                        continue;
                    }
                };
                shape.end.as_mut().unwrap_or(&mut shape.start).push_str(text);
            }
            shape
        };
        let any_topic = route.topic_pattern.as_ref().map(|_| None);
        route.topics.iter().map(Some).chain(any_topic).map(shape).collect()
    }

    fn admits(&self, id: &str) -> bool {
        id.strip_prefix(&self.start)
            .is_some_and(|rest| self.end.as_ref().map_or(rest.is_empty(), |end| rest.ends_with(end)))
    }

    fn meets(&self, other: &Self) -> bool {
        match (&self.end, &other.end) {
            (None, _) => other.admits(&self.start),
            (_, None) => self.admits(&other.start),
            (Some(end), Some(other_end)) => {
                let starts_meet =
                    self.start.starts_with(&other.start) || other.start.starts_with(&self.start);
                starts_meet && (end.ends_with(other_end) || other_end.ends_with(end))
            }
        }
    }
}

/// Errs toward yes: only a plain condition on the type or task queue rules a route's workflows out.
fn may_follow(mirror: &Mirror, name: &str, route: &Route) -> bool {
    let Some(query) = &mirror.query else {
        return IdShape::all(name, route)
            .iter()
            .any(|shape| mirror.workflow_ids.iter().any(|id| shape.admits(id)));
    };
    let spaced = query.replace('=', " = ");
    let words: Vec<&str> =
        spaced.split_whitespace().map(|word| word.trim_matches(['(', ')', '\'', '"'])).collect();
    let is_plain = !words.iter().any(|word| ["or", "not"].contains(&word.to_lowercase().as_str()));
    let may_be = |name: &Template, value: &str| {
        name.beginning().starts_with(value) || (name.fixed().is_none() && value.starts_with(name.beginning()))
    };
    let rules_out = |condition: &[&str]| match condition {
        ["WorkflowType", "=", value] => !may_be(&route.workflow.r#type, value),
        ["TaskQueue", "=", value] => !may_be(&route.workflow.task_queue, value),
        _ => false,
    };
    !(is_plain && words.windows(3).any(rules_out))
}

fn shared_id((name, route): (&str, &Route), (other_name, other): (&str, &Route)) -> Option<Hazard> {
    let meet = |case: &Route, other_case: &Route| {
        let others = IdShape::all(other_name, other_case);
        IdShape::all(name, case).iter().any(|shape| others.iter().any(|other| shape.meets(other)))
    };
    let pairs = route.by_case().iter().flat_map(|case| other.by_case().iter().map(move |it| (case, it)));
    let meeting = pairs.filter(|(case, other_case)| meet(case, other_case));
    let deliveries: Vec<_> = meeting.map(|(case, other_case)| [case.delivery, other_case.delivery]).collect();
    let routes = format!("the routes {name} and {other_name} could share a workflow ID");
    let mend = "start each `workflow.id` with its own text, as in \"{route}/{group}\"";
    let both = |holds: fn(Delivery) -> bool| deliveries.iter().any(|pair| pair.iter().all(|it| holds(*it)));
    if both(Delivery::can_feed_accumulator) {
        let what = format!("{routes}, which would mix their groups and double its signal rate");
        Some(Hazard { what, mend, may_be_meant: false })
    } else if both(Delivery::starts_activities) {
        let what = format!("{routes}, so their activities would wait for one another");
        Some(Hazard { what, mend, may_be_meant: false })
    } else if both(Delivery::runs_each_record) {
        let what = format!("{routes}, so one's records would pass for duplicates of the other's");
        Some(Hazard { what, mend, may_be_meant: false })
    } else if both(|delivery| delivery.sends_signals() || delivery.sends_updates()) {
        let what = format!("{routes}, which would double its signal rate");
        Some(Hazard { what, mend: "one route with `cases` keeps one rate", may_be_meant: true })
    } else {
        None
    }
}

impl Config {
    fn namespace_or_default<'a>(&'a self, own: &'a Option<String>) -> &'a str {
        own.as_deref().or(self.temporal.namespace.as_deref()).unwrap_or("default")
    }

    pub fn hazards(&self) -> Vec<Hazard> {
        let mut hazards = Vec::new();
        for (index, (name, route)) in self.routes.iter().enumerate() {
            let is_beside = |namespace| {
                self.namespace_or_default(namespace) == self.namespace_or_default(&route.namespace)
            };
            for (other_name, other) in
                self.routes.iter().skip(index + 1).filter(|(_, it)| is_beside(&it.namespace))
            {
                hazards.extend(shared_id((name, route), (other_name, other)));
            }
            for (mirror_name, mirror) in self.mirrors.iter().filter(|(_, it)| is_beside(&it.namespace)) {
                if let Some(topic) = mirror.output_topics().find(|topic| route.topics.contains(topic))
                    && route.by_case().iter().any(|case| may_follow(mirror, name, case))
                {
                    hazards.push(Hazard {
                        what: format!("the mirror {mirror_name} feeds its own input: the route {name} reads {topic}, and starts workflows that the mirror follows"),
                        mend: "write to another topic, or narrow the mirror's query by WorkflowType or TaskQueue",
                        may_be_meant: false,
                    });
                }
            }
        }
        hazards
    }
}
