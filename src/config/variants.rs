//! The route as commands need it.

use super::{Format, KeyPath, Root, Route, Span, Tombstones, WhenOpen};

impl Route {
    /// Nothing takes its records for duplicates of their first delivery, and they replace no open workflow.
    pub fn redeliver_as(&mut self, id: &str) {
        self.redelivery = Some(id.into());
        self.resends.window = Span::seconds(0);
        if self.delivery.runs_each_record() {
            self.workflow.when_open = WhenOpen::Queue;
        }
        self.overlaid.iter_mut().for_each(|case| case.redeliver_as(id));
    }

    pub fn group_needs_value(&self) -> bool {
        self.group_key.paths().any(|path| !matches!(path.root, Root::Key | Root::Header(_)))
    }

    /// It gives each record's group, and skips or refuses none for another reason.
    pub fn for_groups_alone(&self) -> Self {
        let bare = super::Config::parse_route("topics: t", false).expect("a valid route");
        let uses_let = self.group_key.paths().any(|path: &KeyPath| path.root == Root::Let);
        let mut route = Self {
            lets: if uses_let { self.lets.clone() } else { bare.lets.clone() },
            tombstones: Tombstones::Deliver,
            filter: bare.filter,
            exclude: bare.exclude,
            cases: Vec::new(),
            overlaid: Vec::new(),
            item_key: None,
            item_value: None,
            payload: None,
            delivery: bare.delivery,
            workflow: bare.workflow,
            signal: bare.signal,
            accumulator: bare.accumulator,
            ..self.clone()
        };
        if !self.group_needs_value() {
            (route.format, route.schema, route.split) = (Format::Bytes, None, None);
        }
        route
    }
}
