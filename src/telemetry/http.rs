//! Health, metrics and the status page.

use anyhow::{Context, Result};
use axum::http::{StatusCode, header};
use axum::routing::get;
use axum::{Json, Router};

use super::{actions, board, concerns, metrics, problems, readiness, warnings};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
/// Group keys are outside text. The page only ever sets them as text; this is the second line of defence.
const POLICY: &str =
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:";

/// Starts serving, and returns the address that was bound.
pub async fn serve(listen: &str) -> Result<std::net::SocketAddr> {
    let asset = |kind: &'static str, text: &'static str| {
        get(async move || ([(header::CONTENT_TYPE, kind), (header::CONTENT_SECURITY_POLICY, POLICY)], text))
    };
    let router = Router::new()
        .route("/", asset("text/html; charset=utf-8", include_str!("page/index.html")))
        .route("/page.js", asset("text/javascript; charset=utf-8", include_str!("page/page.js")))
        .route("/page.css", asset("text/css; charset=utf-8", include_str!("page/page.css")))
        .route("/status.json", get(status))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(async || ([(header::CONTENT_TYPE, OPEN_METRICS)], metrics::render())));
    let bound = tokio::net::TcpListener::bind(listen).await;
    let listener = bound.with_context(|| format!("cannot listen on {listen} (http.listen)"))?;
    let address = listener.local_addr()?;
    tokio::spawn(axum::serve(listener, router).into_future());
    Ok(address)
}

async fn ready() -> (StatusCode, String) {
    match readiness::unready().join(", ") {
        waiting if waiting.is_empty() => (StatusCode::OK, "ready\n".into()),
        waiting => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {waiting}\n")),
    }
}

async fn status() -> Json<serde_json::Value> {
    let board = board::read();
    Json(serde_json::json!({
        "version": env!("CARGO_PKG_VERSION"),
        "concerns": concerns::current(&board),
        "unready": readiness::unready(),
        "problems": problems::current(),
        "warnings": warnings::current(),
        "routes": board.routes,
        "mirrors": board.mirrors,
        "task_queues": board.task_queues,
        "actions": actions::totals(),
    }))
}
