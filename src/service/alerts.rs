//! Decides what the webhook is told about one table.
//!
//! No message has an error's text, since that may quote rows.

use chrono::{DateTime, Utc};
use serde_json::json;
use url::Url;

use super::health::TableHealth;
use super::webhook::Webhook;
use crate::base::{ErrorKind, counted};
use crate::ops::health::Vitals;
use crate::ops::{Catalog, Outcome, Report};
use crate::schema::printable;

/// A running worker's fault is no news until so many passes in a row have had one.
pub const FAULTY_AFTER: u32 = 3;

pub struct TableAlerts {
    webhook: Webhook,
    url: Option<Url>,
    health: TableHealth,
}

impl TableAlerts {
    pub fn new(catalog: &Catalog, webhook: &Webhook, health: TableHealth) -> Self {
        Self {
            webhook: webhook.clone(),
            url: catalog.config.service.webhook.clone().map(|url| url.0),
            health,
        }
    }

    pub fn after_drop(&self, report: &Report, now: DateTime<Utc>) {
        if report.outcome == Outcome::Rejected {
            self.post("rejected", Some(&report.drop), &format!("has rejected the drop {}", report.drop), now);
        }
    }

    /// Tells of each trouble when it begins, and once that all have ended. `known` is what the webhook has been told.
    pub fn after_pass(&self, known: &mut Vitals, faulty_after: u32, now: DateTime<Utc>) {
        let health = self.health.lock();
        let fault = health
            .fault
            .as_ref()
            .filter(|fault| fault.passes >= faulty_after)
            .map(|fault| fault.error.kind());
        let found = Vitals { is_faulty: fault.is_some(), ..health.vitals(&self.health.config, now) };
        // A fault that is no news yet hides whatever the pass did not get to.
        let is_sure = health.fault.is_none();
        let last_drop_at = health.table.as_ref().and_then(|table| table.last_drop_at);
        drop(health);
        if let Some(kind) = fault.filter(|_| !known.is_faulty) {
            let cause = match kind {
                ErrorKind::Unavailable => "its storage or its database is unavailable",
                ErrorKind::Config => "its configuration is wrong",
                _ => "it has a fault",
            };
            self.post(
                "faulty",
                None,
                &format!("takes no drops, since {cause}. The worker's log says more"),
                now,
            );
        }
        if found.is_overdue && !known.is_overdue {
            let last = last_drop_at.map_or("has never had a drop".to_owned(), |last| {
                format!("has had no drop since {}", last.format("%F %R UTC"))
            });
            tracing::warn!(table = %self.health.config.name, "overdue: it {last}");
            self.post("overdue", None, &format!("is overdue: it {last}"), now);
        }
        if found.is_behind && !known.is_behind {
            let lag = "is behind: its database keeps more log for annals than `max_lag`";
            tracing::warn!(table = %self.health.config.name, "it {lag}");
            self.post("behind", None, lag, now);
        }
        if found.undone > 0 && known.undone == 0 {
            let lack =
                format!("lacks {} that it had taken. Retry or dismiss them", counted(found.undone, "drop"));
            tracing::warn!(table = %self.health.config.name, "undone: it {lack}");
            self.post("undone", None, &lack, now);
        }
        if found.troubles().is_empty() && !known.troubles().is_empty() {
            if !is_sure {
                return;
            }
            self.post("well", None, "is well again", now);
        }
        *known = found;
    }

    /// `predicate` ends a sentence about the table.
    fn post(&self, event: &str, drop: Option<&str>, predicate: &str, now: DateTime<Utc>) {
        let Some(url) = &self.url else { return };
        let table = &self.health.config.name;
        // Chat services read `<…>` in the text as a mention or a link.
        let text = printable(&format!("Table {table} {predicate}.")).replace('<', "‹").replace('>', "›");
        self.webhook
            .post(url, json!({ "event": event, "table": table, "drop": drop, "time": now, "text": text }));
    }
}
