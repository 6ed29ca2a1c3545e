//! Which column plays which role: the configuration laid over a table's schema.

use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryArray, RecordBatch, new_null_array};
use arrow::datatypes::{DataType, FieldRef, Fields, Schema, SchemaRef};
use arrow::row::{RowConverter, SortField};
use xxhash_rust::xxh3::xxh3_64;

use super::history_columns::{HistoryColumns, as_stored};
use super::stamps::{Delivery, OpenedVersions, Stamp};
use crate::base::{Error, Result};
use crate::config::{AddedKey, FillNulls, TableConfig, Ties};
use crate::rules::{LogOrder, Mode, Repeats, Rules};
use crate::schema::log_position::{self, PositionColumn, PositionPart};
use crate::schema::{
    ColumnName, Hashing, KeyHashing, TextLengths, Time, TimeAxis, Transform, hash, type_names, value_of_type,
};
use crate::state::Manifest;

/// The name of [`Layout::missing`].
pub const MISSING: &str = "(missing)";

/// Where one of the table's columns gets its content.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ColumnSlot {
    /// A column of [`Layout::values`].
    Value(usize),
    /// A column of [`HistoryColumns::spans`].
    Span(usize),
    /// See [`HistoryColumns::sequence`].
    Sequence,
    /// One of [`HistoryColumns::stamps`].
    Stamp(usize),
}

/// What the history columns of some new rows are made from.
pub struct HistoryCells<'a> {
    /// As [`HistoryColumns::write`] gives them.
    pub spans: RecordBatch,
    /// The surrogates, if they are a sequence.
    pub numbers: Option<ArrayRef>,
    pub opened: OpenedVersions<'a>,
}

#[derive(Debug, Clone)]
pub struct Layout {
    /// The table's columns.
    pub schema: SchemaRef,
    /// One for each of them.
    pub slots: Vec<ColumnSlot>,
    /// What an observation carries: the table's data columns, then any that only `_annals/`
    /// holds. The lists below are positions in it.
    pub values: SchemaRef,
    pub key: Vec<usize>,
    pub null_keys: bool,
    pub scope: Vec<usize>,
    pub tiebreak: Vec<usize>,
    /// Whether a NULL in the tiebreak is its lowest value, and not a sign that the row has none.
    pub is_tiebreak_optional: bool,
    /// If the tiebreak is a feed's position, what each of its columns says, with that column's number among the feed's.
    pub position: Vec<(u8, PositionPart)>,
    pub time: Option<usize>,
    /// Once a drop has lacked columns that keep their values: a column that lists them, as JSON.
    pub missing: Option<usize>,
    /// Older names of columns, with today's.
    pub aliases: Vec<(ColumnName, ColumnName)>,
    /// For reading files from before a migration: the renames since, in order.
    pub former_names: Vec<(ColumnName, ColumnName)>,
    /// Likewise: the columns that the key has gained since, each with its one value.
    pub former_constants: Vec<(ColumnName, ArrayRef)>,
    /// All that the key has ever gained, each with the value of the keys from before.
    pub added_keys: Vec<(ColumnName, ArrayRef)>,
    pub transforms: Vec<(ColumnName, Transform)>,
    /// The columns whose text the table limits in length.
    pub text_lengths: Vec<(usize, TextLengths)>,
    /// The columns of [`Self::values`] that are in [`Manifest::raw_durations`].
    pub raw_durations: Vec<usize>,
    pub tracked: Vec<usize>,
    /// Untracked columns whose change in a snapshot must still be processed: the `overwrite` columns,
    /// [`Self::missing`], and the time column if `repeats` is `keep_all` or `keep_last`.
    pub watched: Vec<usize>,
    pub history: HistoryColumns,
    pub rules: Rules,
    pub axis: TimeAxis,
    pub hashing: Hashing,
    pub key_hashing: KeyHashing,
    pub seeds: Vec<u64>,
}

impl Layout {
    /// The name under which a tiebreak column that the table doesn't hold is carried.
    pub fn hidden_name(tiebreak: &ColumnName) -> ColumnName {
        ColumnName::new(&format!("{} (tiebreak)", tiebreak.folded()))
    }

    pub fn new(
        config: &TableConfig,
        schema: SchemaRef,
        hidden: &Fields,
        manifest: &Manifest,
    ) -> Result<Self> {
        if config.awaits_key() {
            return Err(Error::config(format!(
                "table `{}` gets its key from the database with its first drop. To begin it otherwise, set `key`",
                config.name
            )));
        }
        let (kind, table) = (manifest.time_type, config.of_table());
        let history = HistoryColumns::within(&schema, &config.columns, kind)?;
        let lacks = |name: &dyn std::fmt::Display| {
            let remedy = "Set `key`, `time.type` and `columns` to match the table";
            let has = schema
                .fields()
                .iter()
                .map(|field| format!("{} {}", field.name(), type_names::show(field.data_type())));
            Error::config(format!(
                "table `{}` has no column `{name}` of the type that the settings call for. {remedy}. Its columns are: {}",
                config.name,
                has.collect::<Vec<_>>().join(", ")
            ))
        };
        for wanted in history.fields() {
            let found =
                ColumnName::of(wanted).position(schema.fields()).map(|at| schema.field(at).data_type());
            found
                .filter(|found| {
                    *found == wanted.data_type() || (found.is_integer() && wanted.data_type().is_integer())
                })
                .ok_or_else(|| lacks(wanted.name()))?;
        }
        let mut values: Vec<FieldRef> = Vec::new();
        let slots = schema.fields().iter().map(|field| {
            let name = ColumnName::of(field);
            let stamp = history.stamps.iter().position(|(_, stamp)| ColumnName::of(stamp) == name);
            match name.position(history.spans.fields()).map(ColumnSlot::Span).or(stamp.map(ColumnSlot::Stamp))
            {
                Some(slot) => slot,
                None if config.columns.surrogate == Some(name) => ColumnSlot::Sequence,
                None => {
                    values.push(field.clone());
                    ColumnSlot::Value(values.len() - 1)
                }
            }
        });
        let slots: Vec<ColumnSlot> = slots.collect();
        let stored = values.len();
        let values: Fields = values.into_iter().chain(hidden.iter().cloned()).collect();
        let all =
            |names: &[ColumnName]| names.iter().filter_map(|name| name.position(&values)).collect::<Vec<_>>();
        let required = |names: &[ColumnName]| -> Result<Vec<usize>> {
            names.iter().map(|name| name.position(&values).ok_or_else(|| lacks(name))).collect()
        };
        let recorded_key: Vec<ColumnName> =
            manifest.row_key.iter().map(|name| ColumnName::new(name)).collect();
        let (mut key, scope) = (
            required(if config.is_keyless() { &recorded_key } else { &config.key })?,
            required(&config.scope)?,
        );
        let find =
            |name: &ColumnName| name.position(&values).or_else(|| Self::hidden_name(name).position(&values));
        let tiebreak: Vec<usize> = table.time.tiebreak.iter().filter_map(find).collect();
        let parts = table.time.tiebreak.iter().zip((0..).zip(table.time.position.iter().copied()));
        let position = parts.filter(|(name, _)| find(name).is_some()).map(|(_, part)| part).collect();
        let axis = TimeAxis {
            kind,
            zone: config.time.zone,
            clock_change: config.time.clock_change,
            unit: table.time.unit,
        };
        let restarts = config.time.log_restarts.iter().filter_map(|moment| axis.at(*moment)).collect();
        let time = table.time.column.as_ref().and_then(|name| name.position(&values));
        let overwrite = all(&config.overwrite);
        let has_other_role = |at: &usize| {
            tiebreak.contains(at) || time == Some(*at) || config.excludes(&ColumnName::of(&values[*at]))
        };
        let untracked = [all(&config.ignore), overwrite.clone()].concat();
        let mut tracked = match &config.track {
            Some(names) => all(names),
            None => (0..stored).filter(|at| !has_other_role(at) && !untracked.contains(at)).collect(),
        };
        tracked.sort_unstable();
        if key.is_empty() {
            key.clone_from(&tracked);
        }
        tracked.retain(|at| !key.contains(at));
        let is_fixed = |at: &usize| key.contains(at) || has_other_role(at);
        let fill: Vec<usize> = match &config.fill_nulls {
            FillNulls::All => (0..stored).collect(),
            FillNulls::Only(names) => all(names),
        };
        let missing = ColumnName::new(MISSING).position(hidden).map(|at| stored + at);
        let kept: Vec<usize> =
            (0..stored).filter(|at| missing.is_some() && !fill.contains(at) && !is_fixed(at)).collect();
        let moves_with_time =
            table.mode == Mode::Snapshot && matches!(config.repeats, Repeats::All | Repeats::Last);
        let records_fills = config.mode == Mode::Changes || config.places_late_snapshots();
        let mut watched = overwrite.clone();
        watched.extend(time.filter(|_| moves_with_time));
        if config.places_late_snapshots() && (config.fills_cells() || !config.is_among_changes()) {
            watched.extend(missing);
        }
        let rules = Rules {
            mode: table.mode,
            repeats: config.repeats,
            style: config.deletes.style,
            first_start: history.bounds.first_start,
            tracked: (0..values.len()).map(|at| tracked.contains(&at)).collect(),
            fill: fill.into_iter().filter(|at| !is_fixed(at)).chain(kept.iter().copied()).collect(),
            untracked: (0..values.len()).filter(|at| !tracked.contains(at) && !key.contains(at)).collect(),
            records_fills,
            kept,
            overwrite,
            tiebreak: tiebreak.clone(),
            log_order: table.follows_log().then_some(LogOrder { restarts }),
            has_split_updates: table.time.ties == Ties::Update,
            follows_removals: table.deletes.follows_removals(),
            has_stamps: !history.stamps.is_empty(),
            has_unstored_tiebreak: tiebreak.iter().any(|at| *at >= stored),
        };
        let former_type =
            |(at, name): (&usize, &String)| Ok((*at, type_names::parse(name).map_err(Error::failed)?));
        let raw_durations = (0..values.len()).filter(|at| manifest.has_raw_durations(&values[*at])).collect();
        let former_types = manifest.former_key_types.iter().map(former_type).collect::<Result<_>>()?;
        let mut key_hashing = KeyHashing { hashing: manifest.hashing, former_types, gained: 0 };
        let key_fields: Vec<&FieldRef> = key.iter().map(|at| &values[*at]).collect();
        let added_keys = added_keys(config, &key_fields, axis)?;
        if !added_keys.is_empty() {
            let others = key_fields[..key.len() - added_keys.len()]
                .iter()
                .map(|field| new_null_array(field.data_type(), 1));
            let row: Vec<ArrayRef> =
                others.chain(added_keys.iter().map(|(_, value)| value.clone())).collect();
            key_hashing.gained = key_hashing.hash(&row, 1)[0];
        }
        Ok(Self {
            hashing: manifest.hashing,
            key_hashing,
            added_keys,
            former_constants: Vec::new(),
            transforms: config.transform.clone(),
            seeds: values.iter().map(|field| hash::seed(&ColumnName::of(field))).collect(),
            values: Arc::new(Schema::new(values)),
            axis,
            position,
            schema,
            slots,
            key,
            null_keys: config.null_keys,
            scope,
            tiebreak,
            is_tiebreak_optional: table.time.is_tiebreak_optional,
            time,
            missing,
            aliases: config.rename.clone(),
            former_names: Vec::new(),
            text_lengths: Vec::new(),
            raw_durations,
            tracked,
            watched,
            history,
            rules,
        })
    }

    /// That of a committed version, under the settings that it was written with.
    pub fn of_version(config: &TableConfig, schema: &SchemaRef, manifest: &Manifest) -> Result<Self> {
        Self::new(&manifest.settings_within(config), schema.clone(), &manifest.hidden_fields()?, manifest)
    }

    /// The columns by which a row is known from version to version: its key, and then `valid_from`.
    pub fn identity(&self) -> SchemaRef {
        let (key, start) = (self.subset(&self.key), &self.history.spans.fields()[..1]);
        Arc::new(Schema::new([&key.fields()[..], start].concat()))
    }

    /// The columns that only `_annals/` holds.
    pub fn hidden(&self) -> Fields {
        let stored = self.slots.iter().filter(|slot| matches!(slot, ColumnSlot::Value(_))).count();
        self.values.fields()[stored..].into()
    }

    pub fn subset(&self, columns: &[usize]) -> SchemaRef {
        Arc::new(Schema::new(columns.iter().map(|at| self.values.fields()[*at].clone()).collect::<Fields>()))
    }

    /// Hashes `arrays`, which are the values of `columns`.
    pub fn hash<'a>(
        &self,
        columns: &[usize],
        arrays: impl IntoIterator<Item = &'a ArrayRef>,
        rows: usize,
    ) -> Vec<u128> {
        self.hashing.sum(arrays.into_iter().zip(columns.iter().map(|at| self.seeds[*at])), rows)
    }

    /// Hashes some columns of a batch of [`Self::values`].
    pub fn hash_in(&self, columns: &[usize], values: &RecordBatch) -> Vec<u128> {
        self.hash(columns, columns.iter().map(|at| values.column(*at)), values.num_rows())
    }

    /// One hash for a row's tracked and watched columns.
    #[inline]
    pub fn content(tracked: u128, watched: u128) -> u128 {
        // A row of the table keeps only the low half of `watched`.
        tracked.wrapping_add((watched as u64).into())
    }

    /// A value of a column as a person has typed it, transformed as a drop's would be.
    pub fn parse_value(&self, text: &str, field: &FieldRef) -> Result<ArrayRef> {
        typed_value(text, field, self.transform_of(field), self.axis).ok_or_else(|| {
            Error::usage(format!(
                "`{text}` is not a value of `{}`, whose type is {}",
                field.name(),
                type_names::show(field.data_type())
            ))
        })
    }

    pub fn transform_of(&self, field: &FieldRef) -> Option<&Transform> {
        self.transforms
            .iter()
            .find(|(name, _)| *name == ColumnName::of(field))
            .map(|(_, transform)| transform)
    }

    /// Hashes the key's columns.
    pub fn hash_keys<'a>(&self, columns: impl IntoIterator<Item = &'a ArrayRef>, rows: usize) -> Vec<u128> {
        self.key_hashing.hash(columns, rows)
    }

    /// Hashes the keys in a batch of [`Self::values`].
    pub fn keys_in(&self, values: &RecordBatch) -> Vec<u128> {
        self.hash_keys(self.key.iter().map(|at| values.column(*at)), values.num_rows())
    }

    /// Hashes the scope values in a batch of [`Self::values`].
    pub fn scopes_in(&self, values: &RecordBatch) -> Vec<u128> {
        self.hashing.positional(self.scope.iter().map(|at| values.column(*at)), values.num_rows())
    }

    /// A hash of the tracked columns' names and types. It is part of a hash cache's name, so that a cache
    /// made for other columns is never used.
    pub fn tracked_recipe(&self) -> u64 {
        let describe = |at: &usize| {
            let field = self.values.field(*at);
            xxh3_64(
                format!("{}\0{}", ColumnName::of(field).folded(), type_names::show(field.data_type()))
                    .as_bytes(),
            )
        };
        self.tracked.iter().map(describe).fold((self.hashing == Hashing::Weighted).into(), u64::wrapping_add)
    }

    /// The position in the table of a column of [`Self::values`].
    pub fn in_table(&self, value: usize) -> Option<usize> {
        self.slots.iter().position(|slot| *slot == ColumnSlot::Value(value))
    }

    /// New versions, of which `values` has at least the keys.
    pub fn opened<'a>(
        &self,
        values: Option<&RecordBatch>,
        real_starts: impl Iterator<Item = Time>,
        delivery: Option<Delivery<'a>>,
    ) -> OpenedVersions<'a> {
        let keys = values
            .filter(|_| self.history.stamp_field(Stamp::Uuid).is_some())
            .map(|values| self.keys_in(values));
        let real_starts = if self.rules.has_stamps { real_starts.collect() } else { Vec::new() };
        OpenedVersions { keys: keys.unwrap_or_default(), real_starts, delivery }
    }

    /// Puts some of the table's columns together from their parts. `values` may be left out if none of them is wanted.
    pub fn assemble(
        &self,
        columns: &[usize],
        values: Option<&RecordBatch>,
        history: &HistoryCells,
    ) -> Result<RecordBatch> {
        let lacking = || Error::bug("rows lack some of their columns");
        let column = |at: &usize| match self.slots[*at] {
            ColumnSlot::Value(at) => Ok(values.ok_or_else(lacking)?.column(at).clone()),
            ColumnSlot::Span(at) => Ok(history.spans.column(at).clone()),
            ColumnSlot::Sequence => {
                as_stored(history.numbers.as_ref().ok_or_else(lacking)?, &self.schema.fields()[*at])
            }
            ColumnSlot::Stamp(at) => self.history.stamp(at, &history.opened),
        };
        let schema = match columns.len() == self.slots.len() {
            true => self.schema.clone(),
            false => Arc::new(self.schema.project(columns)?),
        };
        Ok(RecordBatch::try_new(schema, columns.iter().map(column).collect::<Result<_>>()?)?)
    }

    /// The positions of all the table's columns.
    pub fn all_columns(&self) -> Vec<usize> {
        (0..self.slots.len()).collect()
    }

    /// The tracked hashes of rows of the table.
    pub fn tracked_in_table(&self, rows: &RecordBatch) -> Vec<u128> {
        let arrays = self.tracked.iter().filter_map(|at| self.in_table(*at)).map(|at| rows.column(at));
        self.hash(&self.tracked, arrays, rows.num_rows())
    }

    /// For a batch of [`Self::values`], each row's tiebreak as bytes that sort like it. `None` without a tiebreak.
    pub fn tiebreaks_in(&self, values: &RecordBatch) -> Result<Option<BinaryArray>> {
        let columns: Vec<ArrayRef> = self.tiebreak.iter().map(|at| values.column(*at).clone()).collect();
        if columns.is_empty() {
            return Ok(None);
        }
        if self.position.is_empty() {
            return Ok(Some(self.sorter(&self.tiebreak)?.convert_columns(&columns)?.try_into_binary()?));
        }
        let parts = self.position.iter().zip(&columns);
        let parts: Vec<_> =
            parts.map(|(&(number, part), cells)| PositionColumn { number, part, cells }).collect();
        log_position::encode(&parts, values.num_rows()).map(Some)
    }

    /// A converter whose rows sort as these columns do.
    pub fn sorter(&self, columns: &[usize]) -> Result<RowConverter> {
        let fields = columns.iter().map(|at| SortField::new(self.values.field(*at).data_type().clone()));
        RowConverter::new(fields.collect()).map_err(|error| {
            Error::rejected(format!("a key or tiebreak column cannot be sorted ({error}). Choose another"))
                .caused_by(error)
        })
    }
}

/// `None` if the text is no value of the column, or its transform makes it NULL.
fn typed_value(
    text: &str,
    field: &FieldRef,
    transform: Option<&Transform>,
    axis: TimeAxis,
) -> Option<ArrayRef> {
    match transform.filter(|_| *field.data_type() == DataType::Utf8) {
        Some(transform) => value_of_type(&transform.of_typed(text)?, field.data_type(), axis),
        None => value_of_type(text, field.data_type(), axis),
    }
}

/// See [`Layout::added_keys`]. They are the last of the `key`.
fn added_keys(
    config: &TableConfig,
    key: &[&FieldRef],
    axis: TimeAxis,
) -> Result<Vec<(ColumnName, ArrayRef)>> {
    let read = |(AddedKey { name, value, .. }, field): (&AddedKey, &&FieldRef)| {
        let value = typed_value(value, field, config.transform_of(name), axis).ok_or_else(|| {
            let to = type_names::show(field.data_type());
            Error::config(format!(
                "`add_key` gives `{name}` the value `{value}`, which is no {to}. Correct it"
            ))
        })?;
        Ok((name.clone(), value))
    };
    config
        .added_keys
        .iter()
        .zip(&key[key.len().saturating_sub(config.added_keys.len())..])
        .map(read)
        .collect()
}
