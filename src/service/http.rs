//! The HTTP server. `/healthz`, `/readyz` and `/metrics` show no rows, so they need no token.

use std::net::Ipv4Addr;
use std::sync::Arc;

use axum::http::{StatusCode, header};
use axum::routing::get;
use parking_lot::RwLock;
use tokio::task::JoinHandle;

use super::health::HealthBoard;
use super::metrics::Metrics;
use super::page::{PageState, routes};
use crate::base::{Error, Result};
use crate::ops::Catalog;
use crate::storage::runtime;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// The server's task, unless there is no address for it.
pub fn start(
    current: &Arc<RwLock<Catalog>>,
    metrics: Arc<Metrics>,
    board: Arc<HealthBoard>,
) -> Result<Option<JoinHandle<()>>> {
    let catalog = current.read().clone();
    let Some(address) = catalog.config.service.listen else { return Ok(None) };
    let listener = match runtime()?.block_on(tokio::net::TcpListener::bind(address)) {
        Ok(listener) => listener,
        Err(error) => {
            let problem = format!(
                "cannot listen on {address}: {error}. Set `service.listen` to a free address, or to \"off\""
            );
            // A second worker on one machine should work without being configured differently.
            if !catalog.config.service.is_default_address {
                return Err(Error::config(problem).caused_by(error));
            }
            tracing::warn!("running without HTTP: {problem}");
            return Ok(None);
        }
    };
    let mut address = listener.local_addr().unwrap_or(address);
    tracing::info!("listening on http://{address}");
    let site = PageState::new(current.clone(), board.clone(), address.ip().is_loopback());
    if catalog.config.service.token.is_none() {
        if address.ip().is_unspecified() {
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        // A browser does not send what follows the `#`, so no proxy logs it.
        tracing::info!(
            "to see rows on the status page, open http://{address}/#token={}",
            site.access.own_token
        );
    }
    let page = routes::routes(site);
    let (readiness, clock) = (board.clone(), catalog.clock.clone());
    let ready = move || {
        std::future::ready(match readiness.unready() {
            None => (StatusCode::OK, "ready\n".to_owned()),
            Some(why) => (StatusCode::SERVICE_UNAVAILABLE, why + "\n"),
        })
    };
    let figures = move || {
        let page =
            metrics.render(&board.tables(), clock.now()).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR);
        std::future::ready(page.map(|text| ([(header::CONTENT_TYPE, OPEN_METRICS)], text)))
    };
    let routes = page
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(figures));
    Ok(Some(runtime()?.spawn(async { drop(axum::serve(listener, routes).await) })))
}
