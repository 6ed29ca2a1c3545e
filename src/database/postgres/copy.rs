//! Streams a query's rows out with a binary `COPY`.

use std::pin::Pin;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Fields, Schema, SchemaRef};
use bytes::Buf;
use chrono::{DateTime, Utc};
use futures::TryStreamExt;
use tokio_postgres::CopyOutStream;

use super::cells::CellCollector;
use super::kinds::{ServerColumn, ValueKind};
use super::session::Session;
use crate::base::{BATCH_BYTES, BATCH_ROWS, Error, Result, memory};
use crate::database::fetcher::RowStream;
use crate::table::Table;

const SIGNATURE: &[u8] = b"PGCOPY\n\xff\r\n\0";
const HEADER_BYTES: usize = SIGNATURE.len() + 8;

/// A table's own `query`, with its time.
pub fn query<'a>(
    session: &'a mut Session,
    sql: &str,
    table: &Table,
) -> Result<(DateTime<Utc>, RowStream<'a>)> {
    // At this level, the rows are those of the moment after the query has got its locks. At a stricter one, a table
    // that was truncated and refilled in the meantime would seem empty.
    session.begin("READ COMMITTED")?;
    let columns = columns_of(session, sql, table)?;
    Ok((clock(session)?, copy(session, sql, &columns)?))
}

pub fn clock(session: &mut Session) -> Result<DateTime<Utc>> {
    Ok(session.row("SELECT clock_timestamp()", &[])?.get::<_, std::time::SystemTime>(0).into())
}

pub fn columns_of(session: &mut Session, sql: &str, table: &Table) -> Result<Vec<(ServerColumn, ValueKind)>> {
    let statement = session.call(async |client| client.prepare(sql).await)?;
    if statement.columns().is_empty() {
        return Err(Error::failed(format!(
            "the `query` of table `{}` returns no columns. Make it a SELECT",
            table.config.name
        )));
    }
    let describe = |own: &tokio_postgres::Column| {
        let mut origin = None;
        if let (Some(relation), Some(number), tokio_postgres::types::Kind::Array(_)) =
            (own.table_oid(), own.column_id(), own.type_().kind())
        {
            let sql = "SELECT attname::text FROM pg_attribute WHERE attrelid = $1 AND attnum = $2";
            origin = session.values(sql, &[&relation, &number])?.pop().map(|name| (relation, name));
        }
        let column = ServerColumn {
            name: own.name().to_owned(),
            type_id: own.type_().oid(),
            modifier: own.type_modifier(),
            origin,
        };
        column.kind(session, table).map(|kind| (column, kind))
    };
    statement.columns().iter().map(describe).collect()
}

pub fn copy<'a>(
    session: &'a mut Session,
    sql: &str,
    columns: &[(ServerColumn, ValueKind)],
) -> Result<RowStream<'a>> {
    let names: Vec<String> = (0..columns.len()).map(|at| format!("c{at}")).collect();
    // A cast to text is not always what replication prints.
    let select = |(name, (_, kind)): (&String, &(ServerColumn, ValueKind))| match kind.needs_printing() {
        true => format!("CASE WHEN num_nulls({name}) = 0 THEN concat({name}) END"),
        false => name.clone(),
    };
    let selected: Vec<String> = names.iter().zip(columns).map(select).collect();
    let sql = format!(
        "COPY (SELECT {} FROM ({sql}\n) source ({})) TO STDOUT (FORMAT binary)",
        selected.join(", "),
        names.join(", ")
    );
    let schema =
        Arc::new(Schema::new(columns.iter().map(|(column, kind)| column.field(kind)).collect::<Fields>()));
    let mut reader = CopyReader {
        messages: Some(Box::pin(session.call(async |client| client.copy_out(&sql).await)?)),
        columns: columns.iter().map(|(_, kind)| CellCollector::new(kind)).collect(),
        schema: schema.clone(),
    };
    Ok(RowStream {
        schema,
        batches: Box::new(std::iter::from_fn(move || reader.next_batch(session).transpose())),
    })
}

struct CopyReader {
    /// One for each row. `None` after the last, or after an error.
    messages: Option<Pin<Box<CopyOutStream>>>,
    columns: Vec<CellCollector>,
    schema: SchemaRef,
}

impl CopyReader {
    fn next_batch(&mut self, session: &mut Session) -> Result<Option<RecordBatch>> {
        let Some(mut messages) = self.messages.take() else { return Ok(None) };
        let has_more = session.call(async |_| {
            let mut bytes = 0;
            for _ in 0..BATCH_ROWS {
                let Some(message) = messages.try_next().await? else { return Ok(Ok(false)) };
                if let Err(error) = self.add_row(&message) {
                    return Ok(Err(error));
                }
                bytes += message.len();
                if bytes > BATCH_BYTES {
                    break;
                }
            }
            Ok(Ok(true))
        })??;
        self.messages = has_more.then_some(messages);
        let columns = self.columns.iter_mut().map(CellCollector::finish).collect::<Result<_>>()?;
        Ok(Some(RecordBatch::try_new(self.schema.clone(), columns)?))
    }

    fn add_row(&mut self, mut message: &[u8]) -> Result<()> {
        let malformed =
            || Error::failed("the database has sent a row that annals cannot read. Is it PostgreSQL?");
        if message.starts_with(SIGNATURE) {
            message = message.get(HEADER_BYTES..).ok_or_else(malformed)?;
        }
        if message.len() > BATCH_BYTES {
            memory::check_fits(message.len(), 7, || "a row".to_owned(), "Leave its largest values out")?;
        }
        if message.try_get_i16().map_err(|_| malformed())? < 0 {
            return Ok(());
        }
        for (at, column) in self.columns.iter_mut().enumerate() {
            let Ok(length) = usize::try_from(message.try_get_i32().map_err(|_| malformed())?) else {
                column.push_null();
                continue;
            };
            let cell = message.split_off(..length).ok_or_else(malformed)?;
            column.push_binary(cell).ok_or_else(|| column.refusal(self.schema.field(at).name()))?;
        }
        Ok(())
    }
}
