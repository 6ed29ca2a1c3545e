//! The JSON under `/api/`.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{Path, RawQuery, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get};
use futures::StreamExt;
use serde_json::{Map, Value, json};

use super::memory::TableMemory;
use super::state::PageState;
use super::{key_history, overview};
use crate::base::{Error, ErrorKind, Result};
use crate::config::TableConfig;
use crate::ops::query::{quarantine, status, versions};
use crate::ops::repair::rejected;
use crate::ops::{Catalog, HistoryOptions};
use crate::schema::{ColumnName, JsonCells};
use crate::service::health::TableHealth;

/// The most that one answer lists.
const VERSIONS: usize = 100;
const REPAIRS: usize = 100;
const REJECTIONS: usize = 50;
const BAD_ROWS: usize = 50;

/// How long a request waits for one table's storage, and how long if it is about all tables.
const PATIENCE: Duration = Duration::from_secs(60);
const PATIENCE_AMONG_ALL: Duration = Duration::from_secs(10);
const TABLES_AT_ONCE: usize = 32;

/// An answer, and whether it is a list that has been cut short.
struct Answer(Value, bool);

impl Answer {
    /// `items` has one more than `most` if there are more.
    fn listing(items: Vec<impl serde::Serialize>, most: usize) -> Self {
        Self(json!(items[..most.min(items.len())]), items.len() > most)
    }
}

pub fn routes_of_figures() -> Router<PageState> {
    let overview = async |State(site): State<PageState>| {
        let catalog = site.catalog.read().clone();
        respond(Ok(Answer(overview::of(&catalog, &site.board.tables()), false)))
    };
    Router::new()
        .route("/api/overview", get(overview))
        .route("/api/tables", get(all_tables))
        .route("/api/tables/{table}", of_table(one_table))
        .route("/api/tables/{table}/versions", of_table(commits))
        .route("/api/tables/{table}/repairs", of_table(repairs))
        .route("/api/tables/{table}/columns", of_table(columns))
}

/// A rejection quotes cells too.
pub fn routes_of_cells() -> Router<PageState> {
    Router::new()
        .route("/api/tables/{table}/rejected", of_table(rejections))
        .route("/api/tables/{table}/quarantine", of_table(bad_rows))
        .route("/api/tables/{table}/history", of_table(history))
}

struct TableRequest<'a> {
    catalog: &'a Catalog,
    config: &'a Arc<TableConfig>,
    memory: &'a TableMemory,
    query: &'a str,
}

fn of_table(work: fn(TableRequest) -> Result<Answer>) -> MethodRouter<PageState> {
    get(async move |State(site): State<PageState>, Path(name): Path<String>, RawQuery(query): RawQuery| {
        respond(
            site.read(&name, PATIENCE, move |catalog, config, memory| {
                work(TableRequest { catalog, config, memory, query: &query.unwrap_or_default() })
            })
            .await,
        )
    })
}

fn respond(answer: Result<Answer>) -> Response {
    let status = match answer.as_ref().map_err(Error::kind) {
        Ok(_) => StatusCode::OK,
        Err(ErrorKind::Usage) => StatusCode::BAD_REQUEST,
        Err(ErrorKind::Unavailable) => StatusCode::SERVICE_UNAVAILABLE,
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR,
    };
    let Answer(json, has_more) =
        answer.unwrap_or_else(|error| Answer(json!({ "error": error.to_string() }), false));
    let mut response =
        (status, [(header::CONTENT_TYPE, "application/json")], json.to_string()).into_response();
    if has_more {
        response.headers_mut().insert("x-has-more", HeaderValue::from_static("true"));
    }
    response
}

async fn all_tables(State(site): State<PageState>) -> Response {
    let described = futures::stream::iter(site.board.tables()).map(|table| with_health(site.clone(), table));
    respond(Ok(Answer(Value::Array(described.buffered(TABLES_AT_ONCE).collect().await), false)))
}

async fn with_health(site: PageState, table: TableHealth) -> Value {
    let (name, now) = (&table.config.name, site.catalog.read().clock.now());
    let health = table.lock().clone();
    let status = match health.stalled_since(now) {
        Some(since) => Err(Error::unavailable(format!(
            "the worker has been waiting for its storage since {}",
            since.format("%F %T UTC")
        ))),
        None => {
            site.read(name, PATIENCE_AMONG_ALL, |catalog, config, _| status::status(catalog, config)).await
        }
    };
    let unread = |error: Error| json!({ "table": name, "problem": error.to_string(), "held": health.rejected.holds_table });
    let mut json = status.map_or_else(unread, |status| json!(status));
    if json["problem"].is_null() {
        json["problem"] = json!(health.fault.map(|fault| fault.error.to_string()));
    }
    json["oldest_waiting"] = json!(health.oldest_waiting);
    json["key"] = table.config.key.iter().map(ColumnName::as_str).collect();
    json
}

fn one_table(TableRequest { catalog, config, .. }: TableRequest) -> Result<Answer> {
    let mut json = json!(status::status(catalog, config)?);
    json["key"] = match config.is_keyless() {
        true => json!(
            catalog.open(config)?.newest()?.map(|state| state.manifest.row_key.clone()).unwrap_or_default()
        ),
        false => catalog.open(config)?.config.key.iter().map(ColumnName::as_str).collect(),
    };
    Ok(Answer(json, false))
}

/// The newest first.
fn commits(TableRequest { catalog, config, query, .. }: TableRequest) -> Result<Answer> {
    let (mut table, options) = (catalog.open(config)?, HistoryOptions { all: query == "all=true" });
    let found = table.newest()?.map(|_| versions::newest(&mut table, &options, VERSIONS + 1)).transpose()?;
    Ok(Answer::listing(found.unwrap_or_default(), VERSIONS))
}

fn repairs(TableRequest { catalog, config, memory, .. }: TableRequest) -> Result<Answer> {
    Ok(Answer::listing(memory.repairs(&mut catalog.open(config)?)?, REPAIRS))
}

fn columns(TableRequest { catalog, config, memory, .. }: TableRequest) -> Result<Answer> {
    Ok(Answer(json!(memory.columns(&mut catalog.open(config)?)?), false))
}

fn rejections(TableRequest { catalog, config, .. }: TableRequest) -> Result<Answer> {
    Ok(Answer::listing(rejected::newest(catalog, config, REJECTIONS + 1)?, REJECTIONS))
}

fn bad_rows(TableRequest { catalog, config, .. }: TableRequest) -> Result<Answer> {
    let mut rows: Vec<Map<String, Value>> = Vec::new();
    for batch in quarantine::read_newest(&mut catalog.open(config)?)? {
        let batch = batch?;
        let (schema, cells): (_, Vec<JsonCells>) =
            (batch.schema(), batch.columns().iter().map(JsonCells::new).collect());
        let row = |row| {
            schema
                .fields()
                .iter()
                .zip(&cells)
                .map(|(field, cells)| (field.name().clone(), json!(cells.text(row))))
                .collect()
        };
        rows.extend((0..batch.num_rows().min(BAD_ROWS + 1)).map(row));
        if rows.len() > BAD_ROWS {
            break;
        }
    }
    Ok(Answer::listing(rows, BAD_ROWS))
}

fn history(TableRequest { catalog, config, query, .. }: TableRequest) -> Result<Answer> {
    Ok(Answer(key_history::of(catalog.open(config)?, query)?, false))
}
