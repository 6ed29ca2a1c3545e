//! Every table's health as JSON, from what the worker knows already.

use chrono::{DateTime, TimeDelta, Utc};
use serde_json::{Value, json};

use crate::ops::Catalog;
use crate::ops::health::Trouble;
use crate::ops::repair::rejected;
use crate::service::health::{Activity, TableHealth};

pub fn of(catalog: &Catalog, tables: &[TableHealth]) -> Value {
    let now = catalog.clock.now();
    json!({ "time": now, "tables": tables.iter().map(|table| row(catalog, table, now)).collect::<Value>() })
}

fn row(catalog: &Catalog, table: &TableHealth, now: DateTime<Utc>) -> Value {
    let (config, health) = (&table.config, table.lock().clone());
    let facts = health.table.clone().unwrap_or_default();
    let busy = health.activity.as_ref().and_then(|(activity, since)| match activity {
        Activity::Applying(what) => Some(json!({ "applying": what, "since": since })),
        Activity::Maintaining => Some(json!({ "applying": null, "since": since })),
        Activity::Fetching if now - *since > TimeDelta::seconds(2) => {
            Some(json!({ "fetching": true, "since": since }))
        }
        Activity::Looking | Activity::Fetching => None,
    });
    let unready = health.unready.iter().map(|(drop, why)| json!({ "drop": drop, "why": why }));
    let vitals = health.vitals(config, now);
    let troubles: Vec<&str> = vitals.troubles().into_iter().map(Trouble::name).collect();
    let command = |name| rejected::command_line(catalog, &[name], &config.name, None);
    json!({
        "table": config.name,
        "troubles": troubles,
        "is_read": health.table.is_some(),
        "version": facts.version,
        "live_keys": facts.live_keys,
        "last_drop": facts.last_drop,
        "last_drop_at": facts.last_drop_at,
        "last_drop_had_bad_rows": facts.last_drop_had_bad_rows,
        "expect_every": config.expect_every.map(|every| humantime::format_duration(every).to_string()),
        "waiting": health.waiting,
        "oldest_waiting": health.oldest_waiting,
        "unready": unready.collect::<Value>(),
        "next_run": health.next_run,
        "rejected": health.rejected.drops,
        "undone": health.undone,
        "database": config.fetch.database,
        "lag_bytes": health.lag.map(|(bytes, _)| bytes),
        "held": vitals.is_held,
        "retry": command("retry"),
        "dismiss": command("dismiss"),
        "problem": health.fault.as_ref().map(|fault| fault.error.to_string()),
        "problem_since": health.fault.as_ref().map(|fault| fault.since),
        "stalled_since": health.stalled_since(now),
        "busy": busy,
    })
}
