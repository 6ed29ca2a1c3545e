//! The history columns: between a row's [`Span`] and what the table shows.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Int32Array, Int64Array, RecordBatch, Scalar, StringArray,
};
use arrow::buffer::BooleanBuffer;
use arrow::compute::kernels::cmp;
use arrow::compute::kernels::zip::zip;
use arrow::compute::{CastOptions, cast, cast_with_options};
use arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef};

use crate::base::{Error, Result};
use crate::config::{CurrentValues, HistoryBounds, HistoryColumnSettings};
use crate::rules::Span;
use crate::schema::{ColumnName, Time, TimeType, types};

#[derive(Debug, Clone)]
pub struct HistoryColumns {
    /// `valid_from`, `valid_to`, and then `current` and `deleted` where the table has them.
    pub spans: SchemaRef,
    pub surrogate: Option<FieldRef>,
    pub bounds: HistoryBounds,
    pub kind: TimeType,
    current: Option<CurrentValues>,
    has_deleted: bool,
}

impl HistoryColumns {
    /// The columns as a new table has them.
    pub fn new(names: &HistoryColumnSettings, kind: TimeType) -> Result<Self> {
        let bounds = HistoryBounds::parse(names, kind).map_err(|(setting, problem)| {
            Error::config(format!("`columns.{setting}` {problem}, since the table's time is of type {kind}"))
        })?;
        let current_type = match names.current_values {
            CurrentValues::Boolean => DataType::Boolean,
            CurrentValues::Integers(..) => DataType::Int32,
            CurrentValues::Texts(..) => DataType::Utf8,
        };
        let mut fields = [&names.valid_from, &names.valid_to]
            .map(|name| types::field(name.as_str(), kind.data_type()))
            .to_vec();
        fields.extend(names.current.as_ref().map(|name| types::field(name.as_str(), current_type)));
        fields.extend(names.deleted.as_ref().map(|name| types::field(name.as_str(), DataType::Boolean)));
        Ok(Self {
            spans: Arc::new(Schema::new(fields)),
            surrogate: names.surrogate.as_ref().map(|name| types::field(name.as_str(), DataType::Int64)),
            bounds,
            kind,
            current: names.current.as_ref().map(|_| names.current_values.clone()),
            has_deleted: names.deleted.is_some(),
        })
    }

    /// Takes on the narrower integers, or the timestamps without a zone, of a table that another tool made.
    pub fn fitted_to(self, table: &Schema) -> Self {
        let fitted = |usual: &FieldRef| {
            let found = ColumnName::of(usual).position(table.fields()).map(|at| table.field(at).data_type());
            let fits = |found: &&DataType| match usual.data_type() {
                DataType::Timestamp(..) => matches!(found, DataType::Timestamp(..)),
                other => other.is_integer() && found.is_integer(),
            };
            found.filter(fits).map_or(usual.clone(), |found| types::field(usual.name(), found.clone()))
        };
        Self {
            spans: Arc::new(Schema::new(self.spans.fields().iter().map(fitted).collect::<Vec<_>>())),
            ..self
        }
    }

    /// A new table's columns: the surrogate, the data, and then the span.
    pub fn schema_with(&self, data: impl IntoIterator<Item = FieldRef>) -> SchemaRef {
        let fields = self.surrogate.iter().cloned().chain(data).chain(self.spans.fields().iter().cloned());
        Arc::new(Schema::new(fields.collect::<Vec<_>>()))
    }

    /// What `current` holds for yes and for no.
    fn current_scalars(&self) -> Option<[Scalar<ArrayRef>; 2]> {
        let both: ArrayRef = match self.current.as_ref()? {
            CurrentValues::Boolean => Arc::new(BooleanArray::from(vec![true, false])),
            CurrentValues::Integers(yes, no) => {
                cast(&Int32Array::from(vec![*yes, *no]), self.spans.field(2).data_type()).ok()?
            }
            CurrentValues::Texts(yes, no) => Arc::new(StringArray::from(vec![yes.as_str(), no.as_str()])),
        };
        Some([0, 1].map(|at| Scalar::new(both.slice(at, 1))))
    }

    /// The `current` column, if the table has one.
    pub fn current_field(&self) -> Option<&FieldRef> {
        self.current.as_ref().map(|_| &self.spans.fields()[2])
    }

    /// Which part of a span one of [`Self::spans`] shows: 0 for its start, then its end, `current` and `deleted`.
    pub fn part_in(&self, column: usize) -> usize {
        if column == 2 && self.current.is_none() { 3 } else { column }
    }

    /// The rows of a `current` column that say neither yes nor no.
    pub fn invalid_current_rows(&self, current: &ArrayRef) -> Vec<usize> {
        let differs = self
            .current_scalars()
            .and_then(|[yes, no]| cmp::distinct(current, &yes).ok().zip(cmp::distinct(current, &no).ok()));
        differs.map(|(yes, no)| (yes.values() & no.values()).set_indices().collect()).unwrap_or_default()
    }

    /// Reads columns in the order and types of [`Self::spans`]. A NULL start is read as the earliest time.
    pub fn read(&self, columns: &[ArrayRef]) -> Result<Vec<Span>> {
        let times = |at: usize| {
            self.kind
                .times(&cast(&columns[at], &self.kind.data_type())?)
                .ok_or_else(|| Error::bug("a history column has the wrong type"))
        };
        let (starts, ends) = (times(0)?, times(1)?);
        let current = self.current.as_ref().map(|_| self.read_current(&columns[2..3])).transpose()?;
        let deleted = columns.last().filter(|_| self.has_deleted).and_then(|column| column.as_boolean_opt());
        let HistoryBounds { open_end, end_offset, .. } = self.bounds;
        let spans = starts.iter().zip(&ends).enumerate().map(|(row, (start, end))| {
            let end = end
                .filter(|end| open_end.is_none_or(|open| *end < open))
                .map(|end| end.saturating_add(end_offset));
            let deleted = deleted.is_some_and(|flags| flags.is_valid(row) && flags.value(row));
            let current = current.as_ref().map_or(end.is_none() && !deleted, |flags| flags.value(row));
            Span { start: start.unwrap_or(Time::MIN), end, current, deleted }
        });
        Ok(spans.collect())
    }

    /// The columns that tell whether a row is current.
    pub fn current_columns(&self) -> SchemaRef {
        self.current_field().map_or(self.spans.clone(), |field| Arc::new(Schema::new([field.clone()])))
    }

    /// Reads the columns of [`Self::current_columns`].
    pub fn read_current(&self, columns: &[ArrayRef]) -> Result<BooleanBuffer> {
        Ok(match self.current_scalars() {
            Some([yes, _]) => cmp::not_distinct(&columns[0], &yes)?.into_parts().0,
            None => self.read(columns)?.iter().map(|span| span.current).collect(),
        })
    }

    /// The columns that show these spans.
    pub fn write(&self, spans: impl ExactSizeIterator<Item = Span> + Clone) -> Result<RecordBatch> {
        let HistoryBounds { open_end, end_offset, .. } = self.bounds;
        let starts = Int64Array::from_iter_values(spans.clone().map(|span| span.start));
        let ends = spans.clone().map(|span| span.end.map(|end| end.saturating_sub(end_offset)).or(open_end));
        // A time that was moved on by a tick, to keep two versions apart, has passed no guard on the drop.
        if let Some(open) = open_end.filter(|open| {
            spans.clone().any(|span| span.end.is_some_and(|end| end.saturating_sub(end_offset) >= *open))
        }) {
            return Err(Error::rejected(format!(
                "a version would end at `columns.open_end` ({}), which means no end. Correct the time",
                self.kind.show(open)
            )));
        }
        let flags = |flag: fn(Span) -> bool| BooleanArray::new(spans.clone().map(flag).collect(), None);
        let mut columns = vec![self.kind.column(starts), self.kind.column(ends.collect())];
        match self.current_scalars() {
            Some(_) if self.current == Some(CurrentValues::Boolean) => {
                columns.push(Arc::new(flags(|span| span.current)))
            }
            Some([yes, no]) => columns.push(zip(&flags(|span| span.current), &yes, &no)?),
            None => {}
        }
        if self.has_deleted {
            columns.push(Arc::new(flags(|span| span.deleted)));
        }
        let columns = columns.iter().zip(self.spans.fields()).map(|(column, field)| as_stored(column, field));
        Ok(RecordBatch::try_new(self.spans.clone(), columns.collect::<Result<_>>()?)?)
    }

    /// Whether `end_offset` would put the span's end before its start.
    pub fn ends_before_start(&self, span: &Span) -> bool {
        span.end.is_some_and(|end| end.saturating_sub(self.bounds.end_offset) < span.start)
    }
}

/// A history column in the type that the table has for it.
pub fn as_stored(column: &ArrayRef, field: &FieldRef) -> Result<ArrayRef> {
    cast_with_options(column, field.data_type(), &CastOptions { safe: false, ..CastOptions::default() })
        .map_err(|error| {
            Error::rejected(format!(
                "column `{}` is too narrow ({error}). Widen it with a migration",
                field.name()
            ))
            .caused_by(error)
        })
}
