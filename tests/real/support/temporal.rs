//! A Temporal server, and a namespace on it.

use std::process::Command;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::Duration;

use temporalio_common::protos::temporal::api::common::v1::{
    Payload, Payloads, WorkflowExecution, WorkflowType,
};
use temporalio_common::protos::temporal::api::enums::v1::WorkflowExecutionStatus;
use temporalio_common::protos::temporal::api::history::v1::history_event::Attributes;
use temporalio_common::protos::temporal::api::history::v1::{
    HistoryEvent, WorkflowExecutionSignaledEventAttributes, WorkflowExecutionStartedEventAttributes,
};
use temporalio_common::protos::temporal::api::query::v1::WorkflowQuery;
use temporalio_common::protos::temporal::api::taskqueue::v1::TaskQueue;
use temporalio_common::protos::temporal::api::workflow::v1::WorkflowExecutionInfo;
use temporalio_common::protos::temporal::api::workflowservice::v1::workflow_service_client::WorkflowServiceClient;
use temporalio_common::protos::temporal::api::workflowservice::v1::*;
use tonic::transport::{Channel, Endpoint};

use super::engine::{Place, Server, TEMPORAL, Watcher, uses_oldest_servers};
use super::temporal_services::{PARTS, Services};
use super::{Finished, HTTP, Value, block_on, finish, free_port, setting, tool, wait_for, wait_until};

pub struct TemporalServer {
    pub address: String,
    metrics_ports: Vec<u16>,
    service: WorkflowServiceClient<Channel>,
    backend: Backend,
}

/// To start a server takes as long as a short test. Its metrics grow with each namespace, so it serves only so many.
const MOST_USES: usize = 8;

struct Pooled {
    server: Arc<TemporalServer>,
    uses: usize,
}

enum Backend {
    Dev(Mutex<Server>, OnceLock<Watcher>),
    Services(Box<Mutex<Services>>),
}

/// `make postgres-test` and `make soak` set this.
pub fn is_on_postgres() -> bool {
    setting("ON_POSTGRES", 0) == 1
}

impl TemporalServer {
    /// One that no other running test has, since a dev server has one database connection for all its namespaces.
    pub fn own() -> Arc<Self> {
        static POOL: Mutex<Vec<Pooled>> = Mutex::new(Vec::new());
        if is_on_postgres() {
            return Self::on_postgres(&[]);
        }
        let mut pool = POOL.lock().unwrap();
        if let Some(index) = pool.iter().position(|pooled| Arc::strong_count(&pooled.server) == 1) {
            pool[index].uses += 1;
            return if pool[index].uses < MOST_USES {
                pool[index].server.clone()
            } else {
                pool.swap_remove(index).server
            };
        }
        drop(pool);
        let server = Self::start(false, &[]);
        if let Backend::Dev(process, watcher) = &server.backend {
            watcher.get_or_init(|| process.lock().unwrap().end_with_tests());
        }
        POOL.lock().unwrap().push(Pooled { server: server.clone(), uses: 1 });
        server
    }

    /// One that outlives a restart, or has limits of its own.
    pub fn start(keeps_data: bool, limits: &[&str]) -> Arc<Self> {
        if is_on_postgres() {
            return Self::on_postgres(limits);
        }
        let (place, port, metrics_port) = (Place::new(), free_port(), free_port());
        let mut arguments = format!(
            "server start-dev --headless --log-level error --ip {} --port {port} --metrics-port {metrics_port}",
            place.host
        );
        if keeps_data {
            arguments += &format!(
                " --db-filename {}/temporal.db --sqlite-pragma journal_mode=WAL --sqlite-pragma synchronous=OFF",
                place.folder
            );
        }
        if uses_oldest_servers() {
            arguments += " --dynamic-config-value frontend.enableExecuteMultiOperation=true";
        }
        let limits = limits.iter().flat_map(|limit| ["--dynamic-config-value", limit]);
        let arguments: Vec<String> = arguments.split(' ').chain(limits).map(String::from).collect();
        let binary = if uses_oldest_servers() { "oldest/temporal" } else { "venv/bin/temporal" };
        let program = (!place.is_container).then(|| tool(binary).display().to_string());
        let server = Server::start(
            &TEMPORAL,
            place,
            program.as_deref(),
            &arguments,
            Vec::new(),
            &[port, metrics_port],
        );
        let temporal = Self::connect(port, vec![metrics_port], Backend::Dev(server.into(), OnceLock::new()));
        temporal.namespace("default").wait_until_usable();
        temporal
    }

    pub fn on_postgres(limits: &[&str]) -> Arc<Self> {
        let port = free_port();
        let services = Services::start(port, limits);
        let temporal =
            Self::connect(port, services.metrics_ports.clone(), Backend::Services(Box::new(services.into())));
        temporal.wait_until_whole();
        temporal
    }

    fn connect(port: u16, metrics_ports: Vec<u16>, backend: Backend) -> Arc<Self> {
        let address = format!("{}:{port}", super::host());
        let endpoint =
            Endpoint::from_shared(format!("http://{address}")).unwrap().timeout(Duration::from_secs(30));
        let service = WorkflowServiceClient::new(block_on(async { endpoint.connect_lazy() }))
            .max_decoding_message_size(128 << 20);
        Arc::new(Self { address, metrics_ports, service, backend })
    }

    pub fn services(&self) -> MutexGuard<'_, Services> {
        let Backend::Services(services) = &self.backend else { panic!("a dev server is one process") };
        services.lock().unwrap()
    }

    /// Until the frontend answers with the help of the history service and the database.
    pub fn wait_until_whole(self: &Arc<Self>) {
        let request = DescribeWorkflowExecutionRequest {
            namespace: "temporal-system".into(),
            execution: execution("none", ""),
        };
        wait_until("Temporal's services answer", || {
            self.services().start_what_is_down();
            let answer = block_on(self.service.clone().describe_workflow_execution(request.clone()));
            answer.is_err_and(|status| status.message().contains("workflow not found"))
        });
    }

    pub fn restart(&self) {
        match &self.backend {
            Backend::Dev(server, _) => {
                let mut server = server.lock().unwrap();
                server.kill();
                server.start_again();
            }
            Backend::Services(_) => {
                PARTS.iter().for_each(|part| self.services().kill(part));
                self.services().start_again("database");
            }
        }
    }

    pub fn namespace(self: &Arc<Self>, name: &str) -> Namespace {
        Namespace { server: self.clone(), name: name.into() }
    }
}

pub struct Namespace {
    pub server: Arc<TemporalServer>,
    pub name: String,
}

macro_rules! call {
    ($namespace:ident.$method:ident($request:ident { $($field:ident: $value:expr),* })) => {{
        #[allow(clippy::needless_update, reason = "most requests leave fields out")]
        let request = $request { namespace: $namespace.name.clone(), $($field: $value,)* ..Default::default() };
        let send = || block_on($namespace.server.service.clone().$method(request.clone()));
        // The server ends each connection after five minutes, and a call that meets that end is not sent.
        let was_not_sent = |status: &tonic::Status| status.message() == "operation was canceled";
        send().or_else(|status| if was_not_sent(&status) { send() } else { Err(status) }).map(tonic::Response::into_inner)
    }};
}

fn execution(workflow_id: &str, run_id: &str) -> Option<WorkflowExecution> {
    Some(WorkflowExecution { workflow_id: workflow_id.into(), run_id: run_id.into() })
}

fn payloads(arguments: &[Value]) -> Option<Payloads> {
    let payload = |value: &Value| Payload {
        metadata: [("encoding".into(), "json/plain".into())].into(),
        data: value.to_string().into(),
        ..Default::default()
    };
    Some(Payloads { payloads: arguments.iter().map(payload).collect() })
}

pub struct Run {
    pub workflow_id: String,
    pub info: WorkflowExecutionInfo,
    pub events: Vec<HistoryEvent>,
}

impl Run {
    /// Each signal with its time in milliseconds.
    pub fn signals(&self) -> impl Iterator<Item = (i64, &WorkflowExecutionSignaledEventAttributes)> {
        self.events.iter().filter_map(|event| match (&event.attributes, event.event_time) {
            (Some(Attributes::WorkflowExecutionSignaledEventAttributes(signal)), Some(time)) => {
                Some((time.seconds * 1000 + i64::from(time.nanos) / 1_000_000, signal))
            }
            _ => None,
        })
    }

    /// The first argument of each signal of this name.
    pub fn arguments(&self, name: &str) -> Vec<&[u8]> {
        let named = self.signals().filter(|(_, signal)| signal.signal_name == name);
        named
            .filter_map(|(_, signal)| Some(signal.input.as_ref()?.payloads.first()?.data.as_slice()))
            .collect()
    }

    pub fn started(&self) -> &WorkflowExecutionStartedEventAttributes {
        match &self.events[0].attributes {
            Some(Attributes::WorkflowExecutionStartedEventAttributes(started)) => started,
            _ => panic!("a history begins with its start"),
        }
    }

    pub fn input(&self) -> &[Payload] {
        &self.started().input.as_ref().unwrap().payloads
    }

    /// None unless it has completed.
    pub fn result(&self) -> Option<Value> {
        match &self.events.last()?.attributes {
            Some(Attributes::WorkflowExecutionCompletedEventAttributes(completed)) => {
                serde_json::from_slice(&completed.result.as_ref()?.payloads[0].data).ok()
            }
            _ => None,
        }
    }
}

impl Namespace {
    pub fn register(&self) {
        let retention = Duration::from_secs(86_400).try_into().ok();
        call!(
            self.register_namespace(RegisterNamespaceRequest {
                workflow_execution_retention_period: retention
            })
        )
        .unwrap();
        self.wait_until_usable();
    }

    /// The billable actions so far, by the server's own count.
    pub fn actions(&self) -> u64 {
        self.frontend_count("action", "")
    }

    /// The calls that ran out of time, in any of the server's services. Long polls are not among them.
    pub fn timeouts(&self) -> u64 {
        let timed_out = |series: &str| series.contains("DeadlineExceeded") || series.contains("Canceled");
        self.count("service_error_with_type", |series| timed_out(series) && !series.contains("Poll"))
    }

    /// A busy server bills retries of the activities whose tasks it lost, and not calls that timed out and still landed.
    #[track_caller]
    pub fn assert_actions(&self, expected: u64) {
        let actions = || self.count("action", |series| !series.contains("activity_retry"));
        wait_until(&format!("the server has counted {expected} actions"), || {
            actions() + self.timeouts() >= expected
        });
        assert!(actions() <= expected, "{} actions, not {expected}", actions());
    }

    /// The calls so far, of one operation or of all, by the server's own count.
    pub fn calls(&self, operation: Option<&str>) -> u64 {
        self.frontend_count(
            "service_requests",
            &operation.map_or(String::new(), |name| format!("operation=\"{name}\"")),
        )
    }

    /// Waits for three seconds in which the server counts at most this many calls a second. Its counts lag by
    /// a second, so they are also whole after this.
    #[track_caller]
    pub fn wait_for_calls_to_fall_to(&self, per_second: u64) {
        let mut counts = std::collections::VecDeque::new();
        wait_until(&format!("the calls have fallen to {per_second} a second"), || {
            let now = std::time::Instant::now();
            counts.push_back((now, self.calls(None)));
            let &(then, before) =
                counts.iter().rfind(|(at, _)| now - *at >= Duration::from_secs(3)).unwrap_or(&counts[0]);
            let seconds = (now - then).as_secs_f64();
            seconds >= 3.0 && (counts[counts.len() - 1].1 - before) as f64 <= per_second as f64 * seconds
        });
    }

    pub fn queries(&self) -> u64 {
        self.calls(Some("QueryWorkflow"))
    }

    fn frontend_count(&self, metric: &str, label: &str) -> u64 {
        self.count(metric, |series| series.contains("service_name=\"frontend\"") && series.contains(label))
    }

    fn count(&self, metric: &str, is_chosen: impl Fn(&str) -> bool) -> u64 {
        let scrape = |port| HTTP.get(format!("http://127.0.0.1:{port}/metrics")).send().ok()?.text().ok();
        let text: String =
            wait_for("Temporal gives its metrics", || self.server.metrics_ports.iter().map(scrape).collect());
        let (start, namespace) = (format!("{metric}{{"), format!("namespace=\"{}\"", self.name));
        let series = text
            .lines()
            .filter(|line| line.starts_with(&start) && line.contains(&namespace) && is_chosen(line));
        series.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap() as u64).sum()
    }

    pub fn delete(&self, workflow_id: &str, run_id: &str) {
        call!(self.delete_workflow_execution(DeleteWorkflowExecutionRequest {
            workflow_execution: execution(workflow_id, run_id)
        }))
        .unwrap();
    }

    fn wait_until_usable(&self) {
        wait_until("the namespace is known", || {
            call!(self.list_workflow_executions(ListWorkflowExecutionsRequest {})).is_ok()
        });
    }

    /// Points a program that reads the `TEMPORAL_*` variables here.
    pub fn aim<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command.env("TEMPORAL_ADDRESS", &self.server.address).env("TEMPORAL_NAMESPACE", &self.name)
    }

    /// Runs Temporal's own command line, whose arguments are split at spaces.
    pub fn cli(&self, arguments: &str) -> String {
        self.try_cli(arguments).ok()
    }

    pub fn try_cli(&self, arguments: &str) -> Finished {
        finish(self.aim(Command::new(tool("venv/bin/temporal")).args(arguments.split(' '))))
    }

    pub fn start(&self, kind: &str, task_queue: &str, workflow_id: &str, arguments: &[Value]) {
        self.start_with(kind, task_queue, workflow_id, arguments, |_| {});
    }

    pub fn start_with(
        &self,
        kind: &str,
        task_queue: &str,
        workflow_id: &str,
        arguments: &[Value],
        adjust: impl FnOnce(&mut StartWorkflowExecutionRequest),
    ) {
        let mut request = StartWorkflowExecutionRequest {
            namespace: self.name.clone(),
            workflow_id: workflow_id.into(),
            workflow_type: Some(WorkflowType { name: kind.into() }),
            task_queue: Some(TaskQueue { name: task_queue.into(), ..Default::default() }),
            input: payloads(arguments),
            request_id: uuid::Uuid::new_v4().to_string(),
            ..Default::default()
        };
        adjust(&mut request);
        block_on(self.server.service.clone().start_workflow_execution(request)).unwrap();
    }

    pub fn signal(&self, workflow_id: &str, name: &str, arguments: &[Value]) {
        let request_id = uuid::Uuid::new_v4().to_string();
        wait_until(&format!("{workflow_id} takes {name}"), || {
            let (workflow_execution, input) = (execution(workflow_id, ""), payloads(arguments));
            call!(self.signal_workflow_execution(SignalWorkflowExecutionRequest {
                workflow_execution: workflow_execution,
                signal_name: name.into(),
                input: input,
                request_id: request_id.clone()
            }))
            .is_ok()
        });
    }

    pub fn query(&self, workflow_id: &str, name: &str, arguments: &[Value]) -> Value {
        let query =
            Some(WorkflowQuery { query_type: name.into(), query_args: payloads(arguments), header: None });
        let answer = wait_for(&format!("{workflow_id} answers {name}"), || {
            call!(self.query_workflow(QueryWorkflowRequest {
                execution: execution(workflow_id, ""),
                query: query.clone()
            }))
            .ok()
        });
        serde_json::from_slice(&answer.query_result.unwrap().payloads[0].data).unwrap()
    }

    pub fn describe(&self, workflow_id: &str) -> Option<WorkflowExecutionInfo> {
        self.describe_run(workflow_id, "")
    }

    pub fn describe_run(&self, workflow_id: &str, run_id: &str) -> Option<WorkflowExecutionInfo> {
        call!(self.describe_workflow_execution(DescribeWorkflowExecutionRequest {
            execution: execution(workflow_id, run_id)
        }))
        .ok()?
        .workflow_execution_info
    }

    #[track_caller]
    pub fn wait_for_status(&self, workflow_id: &str, status: WorkflowExecutionStatus) {
        wait_until(&format!("{workflow_id} is {status:?}"), || {
            self.describe(workflow_id).is_some_and(|info| info.status() == status)
        });
    }

    /// Every run that the visibility store lists, oldest first.
    pub fn list(&self) -> Vec<WorkflowExecutionInfo> {
        let (mut runs, mut token) = (std::collections::BTreeMap::new(), Vec::new());
        loop {
            let page = wait_for("Temporal lists the runs", || {
                call!(self.list_workflow_executions(ListWorkflowExecutionsRequest {
                    next_page_token: token.clone()
                }))
                .ok()
            });
            runs.extend(page.executions.into_iter().map(|run| {
                (
                    (
                        run.start_time.map(|time| (time.seconds, time.nanos)),
                        run.execution.clone().unwrap().run_id,
                    ),
                    run,
                )
            }));
            if page.next_page_token.is_empty() {
                return runs.into_values().collect();
            }
            token = page.next_page_token;
        }
    }

    pub fn wait_until_all_closed(&self) {
        wait_until("every workflow has closed", || {
            Some(self.list())
                .is_some_and(|runs| !runs.is_empty() && runs.iter().all(|run| run.close_time.is_some()))
        });
    }

    /// The first run of an ID, once it is listed and `is_ready`.
    #[track_caller]
    pub fn run_where(&self, workflow_id: &str, is_ready: impl Fn(&Run) -> bool) -> Run {
        wait_for(&format!("{workflow_id} is as expected"), || {
            self.runs().into_iter().find(|run| run.workflow_id == workflow_id).filter(&is_ready)
        })
    }

    /// Those runs with their histories.
    pub fn runs(&self) -> Vec<Run> {
        let read = |info: WorkflowExecutionInfo| {
            let (mut events, mut token) = (Vec::new(), Vec::new());
            loop {
                let page = wait_for("Temporal gives the history", || {
                    call!(self.get_workflow_execution_history(GetWorkflowExecutionHistoryRequest {
                        execution: info.execution.clone(),
                        next_page_token: token.clone()
                    }))
                    .ok()
                });
                events.extend(page.history.unwrap().events);
                if page.next_page_token.is_empty() {
                    return Run { workflow_id: info.execution.clone().unwrap().workflow_id, info, events };
                }
                token = page.next_page_token;
            }
        };
        self.list().into_iter().map(read).collect()
    }
}
