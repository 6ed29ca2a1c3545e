//! Decodes a drop's rows into the table's columns and types.

use std::cell::LazyCell;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, TimestampMicrosecondArray, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema};
use chrono::DateTime;

use super::columns::column::{ColumnOrigin, DropColumn};
use super::columns::skip_rows;
use super::fault::{CellFault, NAMED_ROWS, RowFault};
use super::feeds::lost_cells;
use super::feeds::unchanged::{self, ArrivedColumn};
use super::formats::FileGroup;
use super::open::drop::OpenDrop;
use super::text::columns;
use crate::base::Result;
use crate::config::TableConfig;
use crate::delta::ColumnStats;
use crate::parquet::{is_packed, unpack};
use crate::rules::Mode;
use crate::schema::{
    BadValue, ColumnName, TimeAxis, TimeType, check_precision, convert, foreign_types, micros,
    read_leniently, type_names, types,
};
use crate::table::{ColumnSlot, Layout};

pub struct DropReader<'a> {
    pub drop: &'a OpenDrop,
    pub config: &'a TableConfig,
    pub layout: &'a Layout,
    /// For each column of the layout's values, the drop's column that fills it.
    sources: Vec<Option<ColumnName>>,
    /// See [`Feed::lost_cells`](crate::config::Feed::lost_cells).
    lost_cells: Option<ColumnName>,
}

pub struct FetchedRowGroup {
    pub group: FileGroup,
    packs_text: bool,
}

/// Some consecutive rows of a row group, or chosen ones.
pub struct DropBatch {
    /// The columns of [`Layout::values`], in its types except for text that was [fetched
    /// packed](DropReader::fetch_packed).
    pub values: RecordBatch,
    /// The further columns that were asked for, as they arrived.
    pub extra: Vec<Option<ArrayRef>>,
    /// How many rows of the row group were decoded before these.
    pub offset: usize,
    /// The cells that do not convert. They are NULL here.
    pub unreadable: Vec<CellFault>,
    /// See [`DropStats::has_finer_times`](super::DropStats::has_finer_times).
    pub has_finer_times: bool,
    /// The rows that `skip_rows` names, if further columns were asked for.
    pub skipped: Option<BooleanBuffer>,
}

impl<'a> DropReader<'a> {
    pub fn new(drop: &'a OpenDrop, config: &'a TableConfig, layout: &'a Layout) -> Self {
        let source = |(at, field): (usize, &Arc<Field>)| {
            let name = ColumnName::of(field);
            if drop.is_routed() {
                return Some(name);
            }
            if layout.missing == Some(at) {
                return config.feed.and_then(|feed| feed.kept_cells).map(ColumnName::new);
            }
            if layout.tiebreak.contains(&at) && !config.is_among_changes() {
                return config
                    .time
                    .tiebreak
                    .iter()
                    .find(|tiebreak| **tiebreak == name || Layout::hidden_name(tiebreak) == name)
                    .cloned();
            }
            (layout.in_table(at).is_some() && config.stores(&name)).then_some(name)
        };
        Self {
            drop,
            config,
            layout,
            sources: layout.values.fields().iter().enumerate().map(source).collect(),
            lost_cells: config.feed.and_then(|feed| feed.lost_cells).map(ColumnName::new),
        }
    }

    fn arriving<'b>(
        &self,
        group_id: u32,
        names: impl IntoIterator<Item = Option<&'b ColumnName>>,
    ) -> Vec<Option<&'a DropColumn>> {
        let (part, _) = self.drop.locate(group_id);
        names.into_iter().map(|name| part.column(name?)).collect()
    }

    /// The position in its Parquet file of the column that fills one of the table's, if its values are the file's own.
    pub fn position(&self, group_id: u32, slot: ColumnSlot) -> Option<usize> {
        let ColumnSlot::Value(at) = slot else { return None };
        let column = self.arriving(group_id, [self.sources[at].as_ref()]).pop()??;
        let is_as_it_came = column.path.is_empty() && column.transform.is_none();
        column.position().filter(|_| matches!(column.origin, ColumnOrigin::File(_)) && is_as_it_came)
    }

    /// What the drop's footer claims about that column.
    pub fn footer(&self, group_id: u32, slot: ColumnSlot) -> Option<ColumnStats> {
        let (part, group) = self.drop.locate(group_id);
        ColumnStats::in_group(part.rows.as_parquet()?, group, self.position(group_id, slot)?)
    }

    fn wanted(&self, group_id: u32, extra: &[Option<&ColumnName>]) -> Vec<Option<&'a DropColumn>> {
        // Only the checks ask for more than the values.
        let lost_cells = self.lost_cells.as_ref().filter(|_| !extra.is_empty());
        let names = self.sources.iter().map(Option::as_ref).chain(extra.iter().copied());
        let skipping = self.skip_rows(extra).iter().map(|(name, _)| Some(name));
        self.arriving(group_id, names.chain(skipping).chain([lost_cells]))
    }

    fn skip_rows(&self, extra: &[Option<&ColumnName>]) -> &'a [(ColumnName, Vec<String>)] {
        if extra.is_empty() || self.drop.is_routed() { &[] } else { &self.config.skip_rows }
    }

    pub fn fetch(&self, group_id: u32, extra: &[Option<&ColumnName>]) -> Result<FetchedRowGroup> {
        let (part, group) = self.drop.locate(group_id);
        let wanted: Vec<&DropColumn> = self.wanted(group_id, extra).into_iter().flatten().collect();
        Ok(FetchedRowGroup { group: part.fetch(group, &wanted)?, packs_text: false })
    }

    /// As [`Self::fetch`], for values that are mostly just hashed. Those that are kept need [`Self::unpack`].
    pub fn fetch_packed(&self, group_id: u32, extra: &[Option<&ColumnName>]) -> Result<FetchedRowGroup> {
        let (mut group, part) = (self.fetch(group_id, extra)?.group, self.drop.locate(group_id).0);
        if let FileGroup::Parquet(fetched) = group {
            let text = |(at, field): (usize, &FieldRef)| {
                let name = self.sources[at].as_ref();
                let is_extra = self.layout.missing == Some(at)
                    || extra.contains(&name)
                    || self.config.skip_rows.iter().any(|(own, _)| Some(own) == name);
                let at = self.position(group_id, ColumnSlot::Value(at)).filter(|_| !is_extra)?;
                ([fetched.schema().field(at).data_type(), field.data_type()] == [&DataType::Utf8; 2])
                    .then_some(at)
            };
            let text: Vec<usize> = self.layout.values.fields().iter().enumerate().filter_map(text).collect();
            group = FileGroup::Parquet(fetched.packing(&text).map_err(|error| error.in_drop(&part.label))?);
        }
        Ok(FetchedRowGroup { group, packs_text: true })
    }

    pub fn unpack(&self, group_id: u32, values: &RecordBatch) -> Result<RecordBatch> {
        unpack(values, &self.layout.values)
            .map_err(|error| error.in_drop(&self.drop.locate(group_id).0.label))
    }

    /// Decodes a fetched row group, or the chosen `rows` of it.
    pub fn decode(
        &self,
        group_id: u32,
        fetched: &FetchedRowGroup,
        extra: &[Option<&ColumnName>],
        rows: Option<&[u32]>,
    ) -> Result<impl Iterator<Item = Result<DropBatch>> + use<'_, 'a>> {
        let ((part, group), wanted) = (self.drop.locate(group_id), self.wanted(group_id, extra));
        let present: Vec<&DropColumn> = wanted.iter().flatten().copied().collect();
        let (lacked, packs_text, mut offset) = (wanted.len() - present.len(), fetched.packs_text, 0);
        let skip_rows = self.skip_rows(extra);
        Ok(part.decode(group, &fetched.group, present, rows, lacked)?.map(move |batch| {
            let (cells, rows) = batch?;
            let mut cells = cells.into_iter();
            let arrive = |column: &Option<&'a DropColumn>| {
                Some(ArrivedColumn::new((*column)?, cells.next()?, self.config))
            };
            let mut arrived: Vec<Option<ArrivedColumn>> =
                wanted.iter().map(arrive).map(Option::transpose).collect::<Result<_>>()?;
            let lost_cells = arrived.pop().flatten();
            let mut unreadable =
                lost_cells.map_or(Vec::new(), |notes| lost_cells::faults(&notes.cells, self.config));
            let skipping = arrived.split_off(arrived.len() - skip_rows.len());
            let skipped = skipping.iter().zip(skip_rows).filter_map(|(arrived, (_, values))| {
                arrived.as_ref().map(|arrived| {
                    skip_rows::rows_with(arrived.column, &arrived.cells, values, self.layout.axis)
                })
            });
            let skipped = skipped.reduce(|all, more| &all | &more);
            let (for_values, for_extra) = arrived.split_at(self.sources.len());
            let mut read = |arrived: &ArrivedColumn, at: Option<usize>| {
                let (cells, faults) = self
                    .convert(arrived, at, packs_text)
                    .map_err(|fault| self.place(group_id, offset + fault.row, fault).rejection())?;
                unreadable.extend(faults);
                Ok(cells)
            };
            let value = |(at, field): (usize, &FieldRef)| match &for_values[at] {
                Some(listed) if self.layout.missing == Some(at) && !self.drop.is_routed() => {
                    let found = unchanged::list(&self.sources, for_values, rows, self.config);
                    Ok(unchanged::joined(&found, &read(listed, None)?))
                }
                Some(arrived) => read(arrived, Some(at)),
                None if self.layout.missing == Some(at) => {
                    Ok(unchanged::list(&self.sources, for_values, rows, self.config))
                }
                None => Ok(new_null_array(field.data_type(), rows)),
            };
            let values = self.layout.values.fields().iter().enumerate().map(value).collect::<Result<_>>()?;
            let extra = for_extra.iter().map(|arrived| arrived.as_ref().map(|arrived| read(arrived, None)));
            let extra = extra.map(Option::transpose).collect::<Result<_>>()?;
            let has_finer_times = for_extra.iter().flatten().any(|arrived| self.has_finer_times(arrived));
            offset += rows;
            let values = self.batch_of(values)?;
            Ok(DropBatch { values, extra, offset: offset - rows, unreadable, has_finer_times, skipped })
        }))
    }

    fn has_finer_times(&self, arrived: &ArrivedColumn) -> bool {
        let time = &self.config.time;
        self.config.mode == Mode::Changes
            && self.layout.axis.kind == TimeType::Timestamp
            && time.tiebreak.is_empty()
            && time.column.as_ref() == Some(&arrived.column.name)
            && micros::has_finer_digits(&arrived.cells, time.unit)
    }

    /// Cells in the type of the layout's column `at`, or else in their own, and the faults of those that became NULL.
    fn convert(
        &self,
        arrived: &ArrivedColumn,
        at: Option<usize>,
        packs_text: bool,
    ) -> Result<(ArrayRef, Vec<CellFault>), CellFault> {
        let ArrivedColumn { column, cells, .. } = arrived;
        let read = |cells: &ArrayRef| match at {
            Some(at) => column.transformed(cells, self.layout.values.field(at).data_type(), |cells| {
                self.conform(at, column, cells, packs_text && column.transform.is_none())
            }),
            None => in_own_type(column, cells),
        };
        // A skimmed column may have a wrong type, and not a wrong value.
        let outcome = match column.spelling().is_some_and(|spelling| spelling.is_skimmed) {
            true => read(cells).map(|whole| (whole, Vec::new())),
            false => read_leniently(cells, read),
        };
        let remedy = LazyCell::new(|| {
            at.map_or("Correct the value".to_owned(), |at| {
                self.widening(self.layout.values.field(at), column)
            })
        });
        let fault = |bad_value: BadValue| CellFault::of_value(&column.name, &bad_value, &remedy);
        outcome.map(|(cells, refused)| (cells, refused.into_iter().map(fault).collect())).map_err(fault)
    }

    fn batch_of(&self, values: Vec<ArrayRef>) -> Result<RecordBatch> {
        let mut schema = self.layout.values.clone();
        if values.iter().any(is_packed) {
            let as_decoded = |(field, array): (&FieldRef, &ArrayRef)| {
                types::field(field.name(), array.data_type().clone())
            };
            schema = Arc::new(Schema::new(
                schema.fields().iter().zip(&values).map(as_decoded).collect::<Fields>(),
            ));
        }
        Ok(RecordBatch::try_new(schema, values)?)
    }

    /// The values of a row group's rows, or of the chosen ones.
    pub fn stream(
        &self,
        group_id: u32,
        rows: Option<&[u32]>,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<'_, 'a>> {
        Ok(self.decode(group_id, &self.fetch(group_id, &[])?, &[], rows)?.map(|batch| Ok(batch?.values)))
    }

    /// A reader that leaves all but these columns of the layout's values NULL.
    pub fn only(&self, columns: &[usize]) -> Self {
        let mut sources = vec![None; self.sources.len()];
        columns.iter().for_each(|at| sources[*at].clone_from(&self.sources[*at]));
        Self { sources, lost_cells: None, ..*self }
    }

    /// The key columns of a row group's rows, or of the chosen ones, a batch at a time.
    pub fn keys(&self, group_id: u32, rows: Option<&[u32]>) -> Result<Vec<Vec<ArrayRef>>> {
        let narrow = self.only(&self.layout.key);
        let key = |batch: RecordBatch| self.layout.key.iter().map(|at| batch.column(*at).clone()).collect();
        narrow.stream(group_id, rows)?.map(|batch| batch.map(key)).collect()
    }

    fn conform(
        &self,
        at: usize,
        column: &DropColumn,
        array: &ArrayRef,
        packs_text: bool,
    ) -> Result<ArrayRef, BadValue> {
        let (wanted, axis) = (self.layout.values.field(at).data_type(), self.layout.axis);
        let converted = match &column.origin {
            ColumnOrigin::Text(_, spelling) if packs_text => columns::read_packed(spelling, array, wanted),
            ColumnOrigin::Text(_, spelling) => columns::read(spelling, array, wanted),
            _ if self.layout.raw_durations.contains(&at) => {
                convert(&foreign_types::as_raw_durations(array), wanted)
            }
            _ if is_packed(array) && *wanted == DataType::Utf8 => Ok(array.clone()),
            _ => check_precision(array).and_then(|()| convert(array, wanted)),
        };
        converted.or_else(|bad_value| {
            let axis = TimeAxis { kind: TimeType::Timestamp, ..axis };
            let lacks_zones =
                types::has_unzoned_timestamp(array.data_type()) && !types::has_unzoned_timestamp(wanted);
            if self.config.places_zoneless() && lacks_zones {
                return convert(&axis.place_zoneless(array)?, wanted);
            }
            // The settings say in which zone a time without one is, so the time column may come either way.
            let DataType::Timestamp(_, zone) = wanted else { return Err(bad_value) };
            if self.layout.time != Some(at) {
                return Err(bad_value);
            }
            let moments = axis.read(&in_own_type(column, array)?)?;
            let local = |at| {
                Some(
                    DateTime::from_timestamp_micros(at)?
                        .with_timezone(&axis.zone)
                        .naive_local()
                        .and_utc()
                        .timestamp_micros(),
                )
            };
            let stored: TimestampMicrosecondArray =
                if zone.is_some() { moments.reinterpret_cast() } else { moments.unary_opt(local) };
            Ok(Arc::new(stored.with_timezone_opt(zone.clone())))
        })
    }

    /// The remedy for a value that a column of the table cannot hold.
    fn widening(&self, field: &Field, column: &DropColumn) -> String {
        // A wider type would let in any numbers that have lost digits.
        let has_cut_numbers =
            column.spelling().is_some_and(|spelling| spelling.profile.scalars.has_cut_numbers());
        let arriving = types::for_delta(&column.data_type).ok().flatten().filter(|_| !has_cut_numbers);
        let is_allowed = |wider: &DataType| {
            let is_only_in_key =
                self.config.key.contains(&column.name) && !self.config.scope.contains(&column.name);
            let is_in_row_key = self.layout.key.iter().any(|at| self.layout.values.field(*at) == field);
            let keeps_identity = !(self.config.identifies_versions(&column.name) || is_in_row_key)
                || types::hashes_alike(field.data_type(), wider)
                || (is_only_in_key && *wider == DataType::Utf8);
            keeps_identity && !self.config.partition_by.contains(&column.name)
        };
        let Some(wider) = arriving
            .and_then(|arriving| types::holding_both(field.data_type(), &arriving))
            .filter(is_allowed)
        else {
            return "Correct the value, or write the column in the table's type".to_owned();
        };
        let numbers = self
            .config
            .migrations
            .iter()
            .filter_map(|migration| migration.name.split('_').next()?.parse::<u32>().ok());
        let file = self
            .config
            .migrations_folder
            .join(format!("{:04}_widen.toml", numbers.max().unwrap_or(0).saturating_add(1)));
        // As text, a key that is only spelled differently would become another key.
        let becomes_text_key = wider == DataType::Utf8 && self.config.key.contains(&column.name);
        let choice = if becomes_text_key {
            "write the column in the table's type. If these are new keys, "
        } else {
            ""
        };
        format!(
            "Correct the value, or {choice}widen the column with a step in the migration {}: step = [{{ widen = {}, type = {} }}]",
            file.display(),
            toml::Value::from(field.name().as_str()),
            toml::Value::from(type_names::show(&wider))
        )
    }

    /// Says where a fault is. `row` is its number in the row group.
    pub fn place(&self, group_id: u32, row: usize, fault: CellFault) -> RowFault {
        let CellFault { column, problem, remedy, .. } = fault;
        let place = self.drop.show_cell(group_id, row, Some(&column));
        RowFault { column: Some(column.to_string()), place, problem, remedy }
    }

    /// How many bad rows the drop may have. What was read of a skimmed one is certain only if it has none, and
    /// each of several joined drops has to be judged by itself.
    pub fn tolerated_bad_rows(&self) -> usize {
        let rows = self.drop.rows() + self.drop.unparsed_count();
        if self.drop.is_skimmed() || self.drop.is_joined() {
            0
        } else {
            self.config.checks.tolerated_among(rows)
        }
    }

    /// How many bad rows are worth looking for, since the drop's rejection would name them.
    pub fn named_bad_rows(&self) -> usize {
        if self.drop.is_skimmed() { 0 } else { NAMED_ROWS }
    }
}

/// Text in the type that it was inferred to have.
fn in_own_type(column: &DropColumn, array: &ArrayRef) -> Result<ArrayRef, BadValue> {
    match &column.origin {
        ColumnOrigin::Text(_, spelling) => columns::read(spelling, array, &column.data_type),
        _ => Ok(array.clone()),
    }
}
