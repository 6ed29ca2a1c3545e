//! The JSON under `/api/`. Cells are sent as text, since JavaScript would round long numbers.

use axum::Router;
use axum::extract::{Path, RawQuery, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use serde_json::{Value, json};

use super::Site;
use crate::actions::read::{self, ReadOptions, TableVersion};
use crate::actions::{status, versions};
use crate::columns::Name;
use crate::columns::cells::Cells;
use crate::error::{Error, ErrorKind, Result};
use crate::project::Project;
use crate::staging::{self, REASON_SUFFIX, REJECTED};
use crate::table::Slot;

/// The most that one answer lists.
const VERSIONS: usize = 100;
const REJECTIONS: usize = 50;
const ROWS: usize = 2000;

pub fn routes() -> Router<Site> {
    type Table = Path<String>;
    Router::new()
        .route("/api/tables", get(async |State(site)| answer(site, tables).await))
        .route(
            "/api/tables/{table}/versions",
            get(async |State(site), Path(name): Table| {
                answer(site, move |project, _| commits(project, &name)).await
            }),
        )
        .route(
            "/api/tables/{table}/rejected",
            get(async |State(site), Path(name): Table| {
                answer(site, move |project, _| rejected(project, &name)).await
            }),
        )
        .route(
            "/api/tables/{table}/history",
            get(async |State(site), Path(name): Table, RawQuery(query)| {
                answer(site, move |project, _| history(project, &name, &query.unwrap_or_default())).await
            }),
        )
}

async fn answer(
    site: Site,
    work: impl FnOnce(&Project, &Site) -> Result<Value> + Send + 'static,
) -> Response {
    let project = site.project.read().clone();
    let (status, json) = match tokio::task::spawn_blocking(move || work(&project, &site))
        .await
        .unwrap_or_else(|error| Err(Error::bug(error)))
    {
        Ok(json) => (StatusCode::OK, json),
        Err(error) => {
            let status = match error.kind() {
                ErrorKind::Usage => StatusCode::BAD_REQUEST,
                ErrorKind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
                _ => StatusCode::INTERNAL_SERVER_ERROR,
            };
            (status, json!({ "error": error.to_string() }))
        }
    };
    (status, [(header::CONTENT_TYPE, "application/json")], json.to_string()).into_response()
}

fn tables(project: &Project, site: &Site) -> Result<Value> {
    let describe = |config: &std::sync::Arc<crate::config::TableConfig>| {
        let mut json = match status::status(project, config) {
            Ok(status) => json!(status),
            Err(error) => json!({ "table": config.name, "problem": error.to_string() }),
        };
        let health = site.metrics.health(&config.name);
        if json["problem"].is_null() {
            json["problem"] = json!(health.trouble);
        }
        (json["held"], json["oldest_waiting"]) = (json!(health.is_held), json!(health.oldest_waiting));
        json["key"] = config.key.iter().map(Name::as_str).collect();
        json
    };
    Ok(project.config.tables.iter().map(describe).collect())
}

/// The newest first.
fn commits(project: &Project, name: &str) -> Result<Value> {
    let mut table = project.table(name)?;
    if table.newest()?.is_none() {
        return Ok(json!([]));
    }
    versions::history(&mut table)?
        .rev()
        .take(VERSIONS)
        .map(|commit| commit.map(|commit| json!(commit)))
        .collect()
}

fn rejected(project: &Project, name: &str) -> Result<Value> {
    let Some(location) = &project.config.table(name)?.staging.location else { return Ok(json!([])) };
    let (mut names, store) = (staging::open(project, location)?.rejected()?, project.store(location)?);
    names.retain(|name| staging::is_drop(name));
    names.sort_by(|a, b| natord::compare(b, a));
    let describe = |name: &String| {
        let reason = store.get(&format!("{REJECTED}/{name}{REASON_SUFFIX}")).ok().flatten();
        let reason: Value = reason.and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default();
        json!({ "drop": name, "error": reason["error"], "time": reason["time"] })
    };
    Ok(names.iter().take(REJECTIONS).map(describe).collect())
}

/// A key's versions, oldest first. The query has a `key` for each of its columns, and may have a `version`.
fn history(project: &Project, name: &str, query: &str) -> Result<Value> {
    let mut table = project.table(name)?;
    let given = |wanted: &'static str| {
        url::form_urlencoded::parse(query.as_bytes())
            .filter(move |(name, _)| name == wanted)
            .map(|(_, value)| value.into_owned())
    };
    let state = match given("version").find(|text| !text.is_empty()) {
        Some(text) => table
            .at(text.parse().map_err(|_| Error::usage(format!("`{text}` is not a version's number")))?)?,
        None => table.existing()?,
    };
    let layout = table.layout(&state)?;
    let key: Vec<String> = layout.key.iter().map(|at| layout.values.field(*at).name().clone()).collect();
    if given("key").count() != key.len() {
        return Err(Error::usage(format!("give one `key` for each of {}", key.join(", "))));
    }
    let keys = key.iter().cloned().zip(given("key")).collect();
    let options =
        ReadOptions { keys, version: TableVersion::Number(state.snapshot.version), ..ReadOptions::default() };
    let is_shown = |at: &usize| {
        !matches!(layout.slots[*at], Slot::Span(_)) && !key.contains(layout.schema.field(*at).name())
    };
    let shown: Vec<usize> = (0..layout.slots.len()).filter(is_shown).collect();
    let mut rows = Vec::new();
    for batch in read::read(&mut table, &options)? {
        let batch = batch?;
        let spans = (0..layout.history.spans.fields().len())
            .filter_map(|own| layout.slots.iter().position(|slot| *slot == Slot::Span(own)));
        let spans = layout.history.read(&spans.map(|at| batch.column(at).clone()).collect::<Vec<_>>())?;
        let cells: Vec<Cells> = shown.iter().map(|at| Cells::new(batch.column(*at))).collect();
        rows.extend(
            spans
                .into_iter()
                .enumerate()
                .map(|(row, span)| (span, cells.iter().map(|cells| cells.text(row)).collect::<Vec<_>>())),
        );
    }
    rows.sort_by_key(|(span, _)| span.start);
    let (kind, skipped) = (layout.axis.kind, rows.len().saturating_sub(ROWS));
    let versions = rows[skipped..].iter().map(|(span, values)| {
        json!({ "from": kind.show(span.start), "to": span.end.map(|end| kind.show(end)), "current": span.current, "deleted": span.deleted, "values": values })
    });
    let columns = shown.iter().map(|at| json!({ "name": layout.schema.field(*at).name(), "surrogate": layout.slots[*at] == Slot::Surrogate }));
    Ok(json!({
        "version": state.snapshot.version,
        "time_type": kind,
        "columns": columns.collect::<Vec<_>>(),
        "earlier": skipped,
        "versions": versions.collect::<Vec<_>>(),
    }))
}
