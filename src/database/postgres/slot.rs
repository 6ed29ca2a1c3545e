//! A database's replication slot, as SQL shows it. It is the only thing that annals changes there.

use tokio_postgres::types::PgLsn;

use super::session::{PATIENCE, Session};
use crate::base::{Error, Result};
use crate::config::DatabaseConfig;

pub struct SlotState {
    pub log_end: u64,
    /// Where the slot's changes begin. `None` if it is missing, or if the server has given its log up.
    pub start: Option<u64>,
    pub exists: bool,
    pub is_being_read: bool,
    pub held_bytes: u64,
}

impl SlotState {
    pub fn read(session: &mut Session, database: &DatabaseConfig) -> Result<Self> {
        let row = session.row(
            "SELECT pg_current_wal_flush_lsn(), CASE WHEN wal_status <> 'lost' THEN confirmed_flush_lsn END, active, restart_lsn, \
                 slot_name IS NULL OR (database = current_database() AND plugin = 'pgoutput') IS TRUE \
             FROM (SELECT) one LEFT JOIN pg_replication_slots ON slot_name = $1",
            &[&database.slot],
        )?;
        if !row.get::<_, bool>(4) {
            return Err(Error::failed(format!(
                "database `{}`: the slot `{}` belongs to another database or tool on that server. Set `slot` to another name",
                database.name, database.slot
            )));
        }
        let position = |at| row.get::<_, Option<PgLsn>>(at).map(u64::from);
        let log_end = position(0).unwrap_or(0);
        let is_active: Option<bool> = row.get(2);
        Ok(Self {
            log_end,
            start: position(1),
            exists: is_active.is_some(),
            is_being_read: is_active == Some(true),
            held_bytes: position(3).map_or(0, |kept_from| log_end.saturating_sub(kept_from)),
        })
    }

    /// Whether the slot has every change after this position.
    pub fn reaches_back_to(&self, position: u64) -> bool {
        self.start.is_some_and(|start| start <= position)
    }
}

/// It waits for the transactions that are open. If another worker is first, that does as well.
pub fn create_slot(session: &mut Session, database: &DatabaseConfig, found: &SlotState) -> Result<()> {
    if found.exists {
        drop_slot(session, database)?;
    }
    session.wait_for_locks(PATIENCE)?;
    match session.rows("SELECT pg_create_logical_replication_slot($1, 'pgoutput')::text", &[&database.slot]) {
        Err(_) if SlotState::read(session, database)?.exists => Ok(()),
        created => created
            .map(|_| tracing::info!("created the slot `{}` in database `{}`", database.slot, database.name)),
    }
}

fn drop_slot(session: &mut Session, database: &DatabaseConfig) -> Result<()> {
    session.rows("SELECT pg_drop_replication_slot($1)::text", &[&database.slot]).map(drop)
}

/// Drops the slot, and returns how much log it held back. `None` if there was none.
pub fn release_slot(database: &DatabaseConfig) -> Result<Option<u64>> {
    if database.driver.is_some() {
        return Ok(None);
    }
    let mut session = Session::open(database)?;
    let state = SlotState::read(&mut session, database)?;
    if state.is_being_read {
        return Err(Error::usage(format!(
            "a worker is reading the slot of database `{}`. Stop it first",
            database.name
        )));
    }
    state.exists.then(|| drop_slot(&mut session, database).map(|()| state.held_bytes)).transpose()
}
