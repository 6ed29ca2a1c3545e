//! The guards that need the table to judge a drop, and their messages.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::arrival::Arrival;
use super::folding::{FoldContext, Named, WaveChanges};
use super::observations::Conflict;
use super::pool::ValueCache;
use crate::base::{EXAMPLES, Error, Result, examples};
use crate::config::TableConfig;
use crate::rules::Counts;
use crate::schema::Time;
use crate::state::Shard;
use crate::table::Layout;

/// Among fewer keys, any share of deletions is plausible.
const FEWEST_GUARDED_KEYS: u64 = 100;

const DELETION_REMEDY: &str = "If it is one part of a snapshot, the parts belong together in one folder. If the keys are really gone, apply it with --allow-deletes";

const LATE_REMEDY: &str = "Leave it out, or `rollback` to before the later drops and apply them all in order";

fn show_keys(
    keys: impl IntoIterator<Item = Named>,
    total: usize,
    context: &FoldContext,
    pool: &ValueCache,
) -> Result<String> {
    let layout = context.data.layout;
    let show = |key| match key {
        Named::InDrop(row) => Ok(pool.show_key(row)),
        Named::InTable(at) => context.index.show_key(at, &layout.subset(&layout.key)),
    };
    Ok(examples(keys.into_iter().take(EXAMPLES).map(show).collect::<Result<Vec<_>>>()?, total))
}

pub fn check_not_empty(observations: u64, arrival: &Arrival) -> Result<()> {
    if observations > 0 || arrival.allow_deletes {
        return Ok(());
    }
    Err(Error::rejected(format!(
        "the snapshot is empty, which says that every key is gone. {DELETION_REMEDY}"
    )))
}

pub fn check_scopes(own: &HashSet<u128>, newer: &HashSet<u128>, layout: &Layout, time: Time) -> Result<()> {
    if own.is_disjoint(newer) {
        return Ok(());
    }
    let columns: Vec<&str> = layout.scope.iter().map(|at| layout.values.field(*at).name().as_str()).collect();
    Err(Error::rejected(format!(
        "the drop is late: a snapshot after {} has already covered one of its `{}` values, and snapshots with `scope` must \
         come in order. {LATE_REMEDY}",
        layout.axis.kind.show(time),
        columns.join("`, `")
    )))
}

pub fn check_not_outdated(
    keys: impl Iterator<Item = Named>,
    context: &FoldContext,
    pool: &ValueCache,
) -> Result<()> {
    let keys: Vec<Named> = keys.collect();
    if keys.is_empty() {
        return Ok(());
    }
    Err(Error::rejected(format!(
        "the drop is late: the table has newer news of {}, and snapshots with `scope` must come in order. {LATE_REMEDY}",
        show_keys(keys.iter().copied(), keys.len(), context, pool)?
    )))
}

pub fn check_no_conflict(
    mut conflicts: Vec<Conflict>,
    context: &FoldContext,
    pool: &ValueCache,
) -> Result<()> {
    if conflicts.is_empty() {
        return Ok(());
    }
    conflicts.sort_by_key(|conflict| conflict.rows);
    let (layout, drop) = (context.data.layout, context.scan.reader.drop);
    let show = |conflict: &Conflict| {
        let [first, second] = conflict.rows.map(|at| drop.show_row(at.chunk, at.row as usize));
        let how = conflict
            .column
            .map_or("one is a deletion".to_owned(), |at| format!("in `{}`", layout.values.field(at).name()));
        format!("{} ({first} and {second}, {how})", pool.show_key(conflict.row))
    };
    let remedy = match layout.rules.has_tiebreak {
        true => "Remove one of each, or add a column that tells them apart to `time.tiebreak`",
        false => {
            "Remove one of each, check `key`, or set `time.tiebreak` to a column whose highest value wins"
        }
    };
    let shown = examples(conflicts.iter().map(show), conflicts.len());
    Err(Error::rejected(format!("rows of the same key and time differ: {shown}. {remedy}")))
}

/// What the waves, or the shards, add up to.
#[derive(Default, Serialize, Deserialize)]
pub struct Tally {
    pub counts: Counts,
    /// Each of which takes a surrogate.
    pub new_rows: u64,
    live_in_scope: u64,
    /// The first few deleted keys.
    deleted: Vec<String>,
    /// More of them, as rows of the table that are read only for a message.
    #[serde(skip)]
    unread: Vec<Named>,
}

impl Tally {
    pub fn of_repeats(repeats: u64) -> Self {
        Self {
            counts: Counts { unchanged: repeats, ..Counts::default() },
            live_in_scope: repeats,
            ..Self::default()
        }
    }

    pub fn add(&mut self, folded: &WaveChanges, context: &FoldContext, pool: &ValueCache) -> Result<()> {
        let columns = &context.scan.reader.config.columns;
        if !folded.too_short.is_empty() {
            return Err(Error::rejected(format!(
                "`columns.end_offset` would put `{}` before `{}` for {}: two of its times are closer together than the offset. \
                 Correct the times",
                columns.valid_to,
                columns.valid_from,
                show_keys(folded.too_short.iter().copied(), folded.too_short.len(), context, pool)?
            )));
        }
        self.counts.add(folded.counts);
        self.new_rows += folded.added.len() as u64;
        self.live_in_scope += folded.live_in_scope;
        for key in folded.deleted.iter().take(EXAMPLES) {
            match key {
                Named::InDrop(row) => self.deleted.push(pool.show_key(*row)),
                Named::InTable(_) => self.unread.push(*key),
            }
        }
        Ok(())
    }

    pub fn and(mut self, other: Self) -> Self {
        self.counts.add(other.counts);
        self.new_rows += other.new_rows;
        self.live_in_scope += other.live_in_scope;
        self.deleted.extend(other.deleted);
        self
    }

    /// After the last wave. A whole drop is judged here; a shard names its deleted keys for whoever adds them up.
    pub fn finish(&mut self, context: &FoldContext, arrival: &Arrival) -> Result<()> {
        let (config, is_whole) = (context.scan.reader.config, context.data.shard == Shard::ALL);
        if self.check_deletions(config, arrival).is_ok() && (is_whole || arrival.allow_deletes) {
            return Ok(());
        }
        let pool = ValueCache::new(context.data.layout)?;
        for key in self.unread.iter().take(EXAMPLES) {
            self.deleted.push(show_keys([*key], 1, context, &pool)?);
        }
        if is_whole { self.check_deletions(config, arrival) } else { Ok(()) }
    }

    pub fn check_deletions(&self, config: &TableConfig, arrival: &Arrival) -> Result<()> {
        let (deleted, live, most) = (self.counts.deleted, self.live_in_scope, config.deletes.max_share);
        if arrival.allow_deletes || live < FEWEST_GUARDED_KEYS || deleted as f64 / live as f64 <= most {
            return Ok(());
        }
        let keys = examples(&self.deleted, deleted as usize);
        Err(Error::rejected(format!(
            "the snapshot would delete {deleted} of {live} live keys, more than `deletes.max_share` ({most}): {keys}. {DELETION_REMEDY}"
        )))
    }
}
