//! Carries a record's W3C trace context to Temporal, and exports a span for its signal.

use std::collections::HashMap;
use std::sync::OnceLock;

use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{Link, SpanContext, SpanKind, Status, TraceContextExt, Tracer, TracerProvider};
use opentelemetry::{Context, KeyValue};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::SdkTracerProvider;

/// The header in which the OpenTelemetry interceptors of Temporal's SDKs look for a context.
pub const TEMPORAL_HEADER: &str = "_tracer-data";

static PROVIDER: OnceLock<SdkTracerProvider> = OnceLock::new();

/// Exports over OTLP/HTTP where the standard variables name an endpoint. Call it outside the async runtime.
pub fn init() -> anyhow::Result<()> {
    let is_set = |name| std::env::var(name).is_ok_and(|value| !value.is_empty());
    if is_set("OTEL_EXPORTER_OTLP_ENDPOINT") || is_set("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT") {
        let exporter = opentelemetry_otlp::SpanExporter::builder().with_http().build()?;
        let resource = Resource::builder();
        let resource =
            if is_set("OTEL_SERVICE_NAME") { resource } else { resource.with_service_name("weir") };
        PROVIDER.get_or_init(|| {
            SdkTracerProvider::builder().with_resource(resource.build()).with_batch_exporter(exporter).build()
        });
    }
    Ok(())
}

pub fn flush() {
    if let Some(Err(error)) = PROVIDER.get().map(SdkTracerProvider::shutdown) {
        tracing::warn!("the last spans were not exported: {error}");
    }
}

pub type Parent = SpanContext;

/// None where the headers are not a valid context.
pub fn parent(traceparent: &str, tracestate: Option<&str>) -> Option<Parent> {
    let headers = [("traceparent", traceparent), ("tracestate", tracestate.unwrap_or_default())];
    let carrier: HashMap<String, String> = headers.map(|(name, value)| (name.into(), value.into())).into();
    let context = TraceContextPropagator::new().extract_with_context(&Context::new(), &carrier);
    Some(context.span().span_context().clone()).filter(SpanContext::is_valid)
}

/// A child of the signal's first traced record, linked to the others. It ends when dropped.
pub struct SignalSpan(Context);

impl SignalSpan {
    pub fn start(parents: &[Parent], route: &str, workflow_id: &str, items: usize) -> Option<Self> {
        let (first, others) = parents.split_first()?;
        let context = Context::new().with_remote_span_context(first.clone());
        let Some(tracer) = PROVIDER.get().map(|provider| provider.tracer("weir")) else {
            return Some(Self(context));
        };
        let span = tracer
            .span_builder(format!("signal {route}"))
            .with_kind(SpanKind::Client)
            .with_links(others.iter().cloned().map(Link::with_context).collect())
            .with_attributes([
                KeyValue::new("temporalWorkflowID", workflow_id.to_owned()),
                KeyValue::new("messaging.batch.message_count", items as i64),
            ])
            .start_with_context(&tracer, &context);
        Some(Self(context.with_span(span)))
    }

    pub fn carrier(&self) -> HashMap<String, String> {
        let mut carrier = HashMap::new();
        TraceContextPropagator::new().inject_context(&self.0, &mut carrier);
        carrier.retain(|_, value| !value.is_empty());
        carrier
    }

    pub fn fail(&self, cause: &'static str) {
        self.0.span().set_status(Status::error(cause));
    }
}
