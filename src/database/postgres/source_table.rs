//! A table that is to be replicated, and what the server must have for that.

use xxhash_rust::xxh3::xxh3_64;

use super::session::{Session, quoted};
use crate::base::{Error, Result};
use crate::config::{DatabaseConfig, TableConfig};
use crate::database::fetcher::column_in_table;
use crate::schema::{ColumnName, printable};

const OLDEST_RELEASE: i32 = 14;

/// The table of `$1` and its partitions.
pub const WITH_PARTITIONS: &str = "(SELECT $1::oid UNION SELECT relid::oid FROM pg_partition_tree($1::oid))";

/// The key columns of the index `i`.
const INDEX_COLUMNS: &str = "ARRAY(SELECT attname::text FROM unnest((i.indkey::int2[])[0:i.indnkeyatts - 1]) WITH ORDINALITY k (number, place) \
                             JOIN pg_attribute ON attrelid = i.indrelid AND attnum = number ORDER BY place)";

pub struct SourceTable {
    pub id: u32,
    /// With its schema, and quoted where SQL needs that.
    pub name: String,
    /// `r` for a plain table, and `p` for a partitioned one.
    kind: i8,
    pub primary_key: Vec<String>,
    /// The columns of each index that is unique after every statement.
    unique: Vec<Vec<String>>,
    /// Those that replication sends.
    columns: Vec<String>,
    /// `None` unless the publication has the table. Inside is its condition on rows.
    row_filter: Option<Option<String>>,
    /// It changes with whatever may change rows without an event: a new column's default, a rewrite, a partition, an
    /// enum's label, or a time in which the publication left changes out.
    pub definition: u64,
    /// See [`LogProgress::timeline`](crate::state::LogProgress::timeline).
    pub timeline: u64,
}

impl SourceTable {
    /// `name` is as it is stored, or else as SQL would read it.
    pub fn find(session: &mut Session, database: &DatabaseConfig, name: &str) -> Result<Self> {
        let exact = "SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace \
                     WHERE relname = ANY (ARRAY[$1::text, substr($1, strpos($1, '.') + 1)]::name[]) \
                     AND (nspname || '.' || relname = $1 OR relname = $1 AND pg_table_is_visible(c.oid))";
        let mut id: Option<u32> = session.values(exact, &[&name])?.pop();
        if id.is_none() {
            id = session.row("SELECT to_regclass($1)::oid", &[&name])?.get(0);
        }
        let missing = || {
            Error::failed(format!(
                "database `{}` has no table `{}`. Write its name as SCHEMA.TABLE",
                database.name,
                printable(name)
            ))
        };
        Self::with_id(session, database, id.ok_or_else(missing)?)
    }

    pub fn with_id(session: &mut Session, database: &DatabaseConfig, id: u32) -> Result<Self> {
        // As JSON, since older releases lack some of the view's columns. The filter's text depends on the session's settings.
        let sql = format!(
            "SELECT format('%I.%I', nspname, relname), relkind, p.view IS NOT NULL, p.view ->> 'rowfilter', a.names, \
                 concat_ws(' ', a.types, p.view - 'rowfilter', (SELECT xmin FROM pg_publication WHERE pubname = $2), \
                     (SELECT string_agg(enumlabel, ',' ORDER BY e.oid) FROM pg_enum e WHERE enumtypid IN (SELECT unnest(ARRAY[t.oid, typelem, typbasetype]) \
                         FROM pg_attribute JOIN pg_type t ON t.oid = atttypid WHERE attrelid = $1)), \
                     (SELECT string_agg(oid || ':' || relfilenode, ',' ORDER BY oid) FROM pg_class WHERE oid IN {WITH_PARTITIONS}), \
                     (SELECT r.oid FROM pg_publication_rel r JOIN pg_publication u ON u.oid = prpubid WHERE prrelid = $1 AND pubname = $2)), \
                 (SELECT system_identifier || ' ' || timeline_id FROM pg_control_system(), pg_control_checkpoint()) \
             FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace \
             LEFT JOIN LATERAL (SELECT to_jsonb(t) AS view FROM pg_publication_tables t \
                 WHERE pubname = $2 AND schemaname = nspname AND tablename = relname) p ON true, \
             LATERAL (SELECT coalesce(array_agg(attname::text ORDER BY attnum), '{{}}') AS names, \
                     string_agg(concat_ws(':', attnum, attname, atttypid, atttypmod), ',' ORDER BY attnum) AS types \
                 FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped \
                 AND coalesce(p.view -> 'attnames' ? attname, true) \
                 AND (attgenerated = '' OR current_setting('server_version_num')::int >= 180000)) a \
             WHERE c.oid = $1"
        );
        let table = session.row(&sql, &[&id, &database.publication])?;
        let indexes = session.rows(
            &format!(
                "SELECT {INDEX_COLUMNS}, indisprimary, indimmediate FROM pg_index i \
                 WHERE indrelid = $1 AND indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL"
            ),
            &[&id],
        )?;
        Ok(Self {
            id,
            name: table.get(0),
            kind: table.get(1),
            primary_key: indexes
                .iter()
                .find(|index| index.get(1))
                .map(|index| index.get(0))
                .unwrap_or_default(),
            unique: indexes.iter().filter(|index| index.get(2)).map(|index| index.get(0)).collect(),
            columns: table.get(4),
            row_filter: table.get::<_, bool>(2).then(|| table.get(3)),
            definition: xxh3_64(table.get::<_, &str>(5).as_bytes()),
            timeline: xxh3_64(table.get::<_, &str>(6).as_bytes()),
        })
    }

    /// The rows and columns of which replication sends the changes.
    pub fn query(&self) -> String {
        let columns: Vec<String> = self.columns.iter().map(|name| quoted(name)).collect();
        let only = if self.kind == b'p'.cast_signed() { "" } else { "ONLY " };
        let filter = self.row_filter.iter().flatten().next().map_or("true", String::as_str);
        format!("SELECT {} FROM {only}{} WHERE {filter}", columns.join(", "), self.name)
    }

    pub fn key_in_table(&self, config: &TableConfig) -> Vec<ColumnName> {
        self.primary_key.iter().map(|name| column_in_table(config, name)).collect()
    }

    /// Fails with all that stands in the way of replication, each with its SQL.
    pub fn check(
        &self,
        session: &mut Session,
        database: &DatabaseConfig,
        config: &TableConfig,
    ) -> Result<()> {
        let obstacles = self.obstacles(session, database, config)?;
        if obstacles.is_empty() {
            return Ok(());
        }
        Err(Error::failed(format!(
            "database `{}` cannot replicate {}. {}",
            database.name,
            self.name,
            obstacles.join(" ")
        )))
    }

    fn obstacles(
        &self,
        session: &mut Session,
        database: &DatabaseConfig,
        config: &TableConfig,
    ) -> Result<Vec<String>> {
        let facts = session.row(
            "SELECT quote_ident(current_user), current_setting('server_version_num')::int / 10000, pg_is_in_recovery(), \
                 current_setting('wal_level') = 'logical', \
                 EXISTS (SELECT FROM pg_roles WHERE rolname = current_user AND (rolreplication OR rolsuper) \
                     OR rolname = 'rds_replication' AND pg_has_role(oid, 'member')), \
                 has_table_privilege($1::oid, 'SELECT'), row_security_active($1::oid), \
                 (SELECT pubinsert AND pubupdate AND pubdelete AND pubtruncate FROM pg_publication WHERE pubname = $2), \
                 EXISTS (SELECT FROM pg_inherits WHERE inhparent = $1)",
            &[&self.id, &database.publication],
        )?;
        let unfit = match self.kind.cast_unsigned() {
            _ if facts.get::<_, i32>(1) < OLDEST_RELEASE => {
                Some(format!("That needs PostgreSQL {OLDEST_RELEASE} or later"))
            }
            _ if facts.get(2) => Some("The server is a standby".to_owned()),
            b'r' if facts.get(8) => {
                Some("Other tables inherit from it, and their changes are not its own".to_owned())
            }
            b'r' | b'p' => None,
            _ => Some("It is no table".to_owned()),
        };
        if let Some(why) = unfit {
            return Ok(vec![format!("{why}. Use `query` in place of `replicate`.")]);
        }
        let user: &str = facts.get(0);
        let name = &self.name;
        let publication = quoted(&database.publication);
        // The server refuses updates of a published table whose identity is unfit, so no SQL publishes one.
        let mut obstacles = match self.obstacles_to_key(session, config)? {
            Ok(statements) => statements,
            Err(advice) => return Ok(vec![format!("{advice}. Or use `query`.")]),
        };
        let mut unless = |is_met: bool, lack: &str, sql: String| {
            if !is_met {
                obstacles.push(format!("{lack}: {sql};"));
            }
        };
        unless(
            facts.get(3),
            "Run this, and restart the server",
            "ALTER SYSTEM SET wal_level = logical".to_owned(),
        );
        unless(facts.get(4), "Let the user replicate", format!("ALTER ROLE {user} REPLICATION"));
        unless(facts.get(5), "Let the user read the table", format!("GRANT SELECT ON {name} TO {user}"));
        unless(
            !facts.get::<_, bool>(6),
            "Row security would hide rows from the snapshot",
            format!("ALTER ROLE {user} BYPASSRLS"),
        );
        match facts.get::<_, Option<bool>>(7) {
            None => unless(
                false,
                "Publish the table",
                format!(
                    "CREATE PUBLICATION {publication} FOR TABLE {name} WITH (publish_via_partition_root)"
                ),
            ),
            Some(has_all_changes) => {
                let alter = format!("ALTER PUBLICATION {publication}");
                let via_root = if self.kind == b'p'.cast_signed() {
                    format!("{alter} SET (publish_via_partition_root); ")
                } else {
                    String::new()
                };
                unless(
                    self.row_filter.is_some(),
                    "Publish the table",
                    format!("{via_root}{alter} ADD TABLE {name}"),
                );
                unless(
                    has_all_changes,
                    "Publish every kind of change",
                    format!("{alter} SET (publish = 'insert, update, delete, truncate')"),
                );
            }
        }
        Ok(obstacles)
    }

    /// The inner error is advice where no SQL is safe to give.
    fn obstacles_to_key(
        &self,
        session: &mut Session,
        config: &TableConfig,
    ) -> Result<Result<Vec<String>, &str>> {
        let in_table =
            |names: &[String]| Vec::from_iter(names.iter().map(|name| column_in_table(config, name)));
        let key = if config.awaits_key() { self.key_in_table(config) } else { config.key.clone() };
        // Otherwise two rows may share a key for a moment, and the deletion of one would end the other.
        if !self.unique.iter().any(|index| in_table(index).iter().all(|name| key.contains(name))) {
            return Ok(Err(
                "Give it a primary key, or set `key` to the columns of a unique index that is not deferrable",
            ));
        }
        let sql = format!(
            "SELECT c.oid::regclass::text, reltoastrelid <> 0, (SELECT {INDEX_COLUMNS} FROM pg_index i WHERE indrelid = c.oid AND indimmediate \
                 AND (relreplident = 'd' AND indisprimary OR relreplident = 'i' AND indisreplident)) \
             FROM pg_class c WHERE c.oid IN {WITH_PARTITIONS} AND relkind = 'r' AND relreplident <> 'f'"
        );
        let obstacle = |part: &tokio_postgres::Row| {
            let identity = in_table(&part.get::<_, Option<Vec<String>>>(2).unwrap_or_default());
            let why = if !key.iter().all(|name| identity.contains(name)) {
                "Deletions would lack the key"
            } else if part.get(1) && !config.skip_rows.is_empty() {
                "A row that is no longer skipped would lack its large values"
            } else {
                return None;
            };
            Some(format!("{why}: ALTER TABLE {} REPLICA IDENTITY FULL;", part.get::<_, &str>(0)))
        };
        let statements: Vec<String> = session.rows(&sql, &[&self.id])?.iter().filter_map(obstacle).collect();
        let identity = session.row(
            "SELECT relreplident = 'f', EXISTS (SELECT FROM pg_publication_rel r WHERE prrelid = $1 AND to_jsonb(r) ->> 'prattrs' IS NOT NULL) \
                 OR current_setting('server_version_num')::int >= 180000 AND EXISTS (SELECT FROM pg_attribute WHERE attrelid = $1 AND attgenerated <> '') \
             FROM pg_class WHERE oid = $1",
            &[&self.id],
        )?;
        let would_publish_full = !statements.is_empty() || (identity.get(0) && self.row_filter.is_none());
        Ok(match would_publish_full && identity.get(1) {
            true => Err(
                "Make the key's index its replica identity, and do without `skip_rows`. With REPLICA IDENTITY FULL, its generated \
                 columns or a publication's list of columns could block its updates",
            ),
            false => Ok(statements),
        })
    }

    pub fn is_table(&self) -> bool {
        [b'r', b'p'].contains(&self.kind.cast_unsigned())
    }
}

/// A table, and whether its server is set up for logical replication.
pub fn describe_for_init(database: &DatabaseConfig, name: &str) -> Result<(SourceTable, bool)> {
    let mut session = Session::open(database)?;
    let table = SourceTable::find(&mut session, database, name)?;
    let sql = "SELECT current_setting('wal_level') = 'logical' AND NOT pg_is_in_recovery() AND current_setting('server_version_num')::int / 10000 >= $1";
    Ok((table, session.row(sql, &[&OLDEST_RELEASE])?.get(0)))
}
