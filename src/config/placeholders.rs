//! The templates that one case of a route fills, and what they need of a record.

use super::{JsonPart, KeyPath, PayloadFormat, Route, SignalFormat, Template, Variable};

/// With the key that it stands under.
type Under<T> = (&'static str, T);

impl Route {
    pub fn has_signal_name(&self) -> bool {
        self.delivery.sends_signals() && self.signal.format != SignalFormat::Stream
    }

    pub fn update_name(&self) -> Option<&Template> {
        self.update.as_ref().filter(|_| self.delivery.sends_updates()).map(|update| &update.name)
    }

    /// The names that its calls have.
    pub fn names(&self) -> Vec<Under<&Template>> {
        let mut names = Vec::new();
        if self.delivery.starts_workflows() {
            names.push(("workflow/type", &self.workflow.r#type));
        }
        if self.delivery.starts_executions() {
            names.push(("workflow/task_queue", &self.workflow.task_queue));
        }
        if self.has_signal_name() {
            names.push(("signal/name", &self.signal.name));
        }
        names.extend(self.update_name().map(|name| ("update/name", name)));
        names.extend(self.activity_queue().map(|queue| ("accumulator/activity/task_queue", queue)));
        names
    }

    pub fn activity_queue(&self) -> Option<&Template> {
        self.accumulator
            .activity
            .as_ref()
            .filter(|_| self.uses_accumulator() || self.delivery.starts_activities())?
            .task_queue
            .as_ref()
    }

    fn json_parts(&self) -> impl Iterator<Item = Under<&JsonPart>> {
        let workflow = &self.workflow;
        let args = workflow.args.iter().flatten().map(|it| ("workflow/args", it));
        let memo = workflow.memo.values().map(|it| ("workflow/memo", it));
        let attributes = workflow.search_attributes.values().map(|it| ("workflow/search_attributes", it));
        let templates = args.chain(memo).chain(attributes).filter(|_| self.delivery.starts_executions());
        let templates = templates.chain(workflow.headers.values().map(|it| ("workflow/headers", it)));
        templates.flat_map(|(key, template)| template.parts.iter().map(move |part| (key, part)))
    }

    fn templates(&self) -> impl Iterator<Item = Under<&Template>> {
        let in_json = self.json_parts().filter_map(|(key, part)| Some((key, part.template()?)));
        let priority = self.workflow.priority.iter().filter(|_| self.delivery.starts_executions());
        let fairness =
            priority.flat_map(|it| &it.fairness_key).map(|it| ("workflow/priority/fairness_key", it));
        in_json.chain(fairness).chain(self.names()).chain([("workflow/id", &self.workflow.id)])
    }

    pub fn fills(&self, variable: Variable) -> bool {
        self.templates().any(|(_, template)| template.uses(variable.clone()))
    }

    /// Those that are read as text.
    pub fn text_paths(&self) -> impl Iterator<Item = Under<&KeyPath>> {
        let due = self.workflow.start_at.iter().filter(|_| self.delivery.starts_workflows());
        let in_text = self.templates().flat_map(|(key, it)| it.paths().map(move |path| (key, path)));
        in_text.chain(due.map(|path| ("workflow/start_at", path)))
    }

    /// Those, and the ones that stand for JSON.
    pub fn record_paths(&self) -> impl Iterator<Item = Under<&KeyPath>> {
        self.json_parts().filter_map(|(key, part)| Some((key, part.value_path()?))).chain(self.text_paths())
    }

    /// Whether a call, or the outcome of what it starts, must name its record, which no item of a batch does for it.
    pub fn keeps_sources(&self) -> bool {
        !self.sends_batches() && (!self.delivery.sends_signals() || self.delivery.starts_workflows())
    }

    /// Whether a call takes more than its items from a record.
    pub fn calls_depend_on_record(&self) -> bool {
        self.delivery.runs_each_record()
            || self.names().iter().any(|(_, name)| name.fixed().is_none())
            || self.payload() != PayloadFormat::Json
            || !self.workflow.headers.is_empty()
            || self.record_paths().next().is_some()
            || self.templates().any(|(_, template)| template.names_one_record())
    }
}
