//! Spools the batches of Arrow and Avro files in the few layouts that the engine knows, which are Parquet's.

use std::cell::LazyCell;
use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray, MutableArrayData, RecordBatch, make_array};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, FieldRef, Fields, SchemaRef};
use rayon::prelude::*;

use super::context::ReadContext;
use super::format::DecodedFile;
use super::places::RowPlaces;
use super::spool::{Spool, SpooledBatch};
use super::{pandas, rows};
use crate::base::{BATCH_BYTES, BATCH_ROWS, Error, GroupSize, Result, in_order, limits, memory};
use crate::config::TableConfig;
use crate::parquet::LegacyCalendar;
use crate::schema::{ColumnName, check_precision, map_leaves, types};
use crate::source::columns::column::{ColumnOrigin, DropColumn};

pub struct TypedSpool<'a> {
    spool: Spool<'a>,
    config: &'a TableConfig,
    /// The file's own.
    schema: SchemaRef,
    plain: Fields,
    calendar: Option<LegacyCalendar>,
    /// Batches that have yet to be decoded, each with how many rows come before it.
    pending: Vec<(usize, Decode<'a>)>,
    pending_size: GroupSize,
    /// So many are decoded side by side, unless they take so many bytes.
    at_once: (usize, usize),
}

type Decode<'a> = Box<dyn Fn() -> Result<RecordBatch> + Send + Sync + 'a>;

impl<'a> TypedSpool<'a> {
    pub fn new(
        schema: SchemaRef,
        calendar: Option<LegacyCalendar>,
        context: &'a ReadContext,
    ) -> Result<Self> {
        let mut leaves = 0;
        let plain =
            schema.fields().iter().map(|field| plain(field, 1, &mut leaves)).collect::<Result<_>>()?;
        Ok(Self {
            spool: Spool::new(schema.fields().len(), context),
            config: context.config,
            schema,
            plain,
            calendar,
            pending: Vec::new(),
            pending_size: GroupSize::default(),
            at_once: (2 * context.tuning.threads, context.tuning.ahead_bytes() / 4),
        })
    }

    pub fn rows(&self) -> usize {
        self.spool.rows + self.pending_size.rows
    }

    /// Takes a batch of any size, which `decode` gives now or later.
    pub fn add(
        &mut self,
        size: GroupSize,
        decode: impl Fn() -> Result<RecordBatch> + Send + Sync + 'a,
    ) -> Result<()> {
        if self.pending.len() >= self.at_once.0 || self.pending_size.bytes + size.bytes > self.at_once.1 {
            self.decode_pending()?;
        }
        self.pending.push((self.rows(), Box::new(decode)));
        self.pending_size = GroupSize {
            rows: self.pending_size.rows + size.rows,
            bytes: self.pending_size.bytes + size.bytes,
        };
        if self.pending_size.bytes > self.at_once.1 { self.decode_pending() } else { Ok(()) }
    }

    fn decode_pending(&mut self) -> Result<()> {
        self.pending_size = GroupSize::default();
        let pending = std::mem::take(&mut self.pending);
        let decode = |(rows_before, decode): (usize, Decode)| {
            let mut kept = Vec::new();
            self.keep(&decode()?, rows_before, &mut kept).map(|()| kept)
        };
        for kept in in_order(pending.into_par_iter().map(decode))?.into_iter().flatten() {
            self.spool.add_kept(kept);
        }
        memory::release_if_over_limit();
        Ok(())
    }

    /// Divides a batch into ones of the usual size.
    fn keep(&self, batch: &RecordBatch, rows_before: usize, kept: &mut Vec<SpooledBatch>) -> Result<()> {
        let rows = batch.num_rows();
        let bytes = LazyCell::new(|| {
            batch.columns().iter().map(|column| plain_bytes(column, 0..rows)).fold(0, usize::saturating_add)
        });
        if rows > BATCH_ROWS || (rows > 1 && *bytes > BATCH_BYTES) {
            self.keep(&batch.slice(0, rows / 2), rows_before, kept)?;
            return self.keep(&batch.slice(rows / 2, rows - rows / 2), rows_before + rows / 2, kept);
        }
        memory::check_fits(
            *bytes,
            7,
            || format!("record {}", rows_before + 1),
            "Leave its largest values out",
        )?;
        let strictly = CastOptions { safe: false, ..CastOptions::default() };
        let as_plain = |(column, field): (&ArrayRef, &FieldRef)| {
            // A copy, so that a part of a large batch neither holds nor converts the rest.
            let data = column.to_data();
            let mut own = MutableArrayData::new(vec![&data], false, rows);
            own.try_extend(0, 0, rows)?;
            let own = make_array(own.freeze());
            // The cast refuses a map that says that it is sorted.
            cast_with_options(
                &map_leaves(&own, &ArrayRef::clone).unwrap_or(own),
                field.data_type(),
                &strictly,
            )
        };
        let columns = batch.columns().iter().zip(&self.plain).map(as_plain).collect::<Result<Vec<_>, _>>();
        let columns = columns.map_err(|cause| {
            Error::undecodable(format!("the records from {} on cannot be read ({cause})", rows_before + 1))
        })?;
        for (column, field) in
            columns.iter().zip(&self.plain).filter(|(_, field)| self.config.stores(&ColumnName::of(field)))
        {
            check_precision(column).map_err(|bad| {
                let (name, record) = (field.name(), rows_before + bad.row + 1);
                Error::rejected(format!(
                    "column `{name}`, record {record}: {bad}. {}",
                    bad.remedy.unwrap_or_default()
                ))
            })?;
        }
        let batch = rows::unnamed_batch(columns, rows)?;
        let batch = self.calendar.map_or(Ok(batch.clone()), |calendar| calendar.rebase(batch))?;
        kept.push(self.spool.keep(batch)?);
        Ok(())
    }

    pub fn finish(mut self, unit: &'static str) -> Result<DecodedFile> {
        self.decode_pending()?;
        let column = |(at, (own, plain)): (usize, (&FieldRef, &FieldRef))| {
            let is_uuid = own.extension_type_name() == Some("arrow.uuid")
                || own.metadata().get("logicalType").is_some_and(|name| name == "uuid");
            let data_type = if is_uuid { DataType::Utf8 } else { plain.data_type().clone() };
            DropColumn {
                is_all_null: !self.spool.has_values[at],
                ..DropColumn::new(ColumnName::of(own), data_type, ColumnOrigin::File(at))
            }
        };
        let mut columns = self.schema.fields().iter().zip(&self.plain).enumerate().map(column).collect();
        pandas::apply_metadata(
            self.schema.metadata().get(pandas::METADATA_KEY).map(String::as_str),
            &mut columns,
            self.rows(),
        )?;
        Ok(DecodedFile {
            unparsed: None,
            avro_schema: None,
            rows: self.spool.finish(),
            columns,
            places: RowPlaces::new(unit),
            warnings: Vec::new(),
        })
    }
}

/// The field without its choice of layout. It refuses a schema beyond the limits.
fn plain(field: &FieldRef, depth: usize, leaves: &mut usize) -> Result<FieldRef> {
    use DataType::*;
    *leaves += usize::from(!field.data_type().is_nested());
    if depth > limits::NESTING || *leaves > limits::COLUMNS {
        let (most, what) =
            if depth > limits::NESTING { (limits::NESTING, "levels") } else { (limits::COLUMNS, "columns") };
        return Err(Error::rejected(format!(
            "its schema has more than {most} {what}, the limit. Write it with fewer"
        )));
    }
    let mut inner = |field: &FieldRef, levels| {
        plain(field, depth + levels, leaves).map(|field| field.data_type().clone())
    };
    let data_type = match field.data_type() {
        LargeUtf8 | Utf8View => Utf8,
        LargeBinary | BinaryView => Binary,
        Date64 => Date32,
        Decimal32(precision, scale) | Decimal64(precision, scale) => Decimal128(*precision, *scale),
        Timestamp(unit, Some(_)) => Timestamp(*unit, Some("UTC".into())),
        Dictionary(_, values) => inner(&types::field("", (**values).clone()), 0)?,
        RunEndEncoded(_, values) => inner(values, 0)?,
        List(element)
        | LargeList(element)
        | ListView(element)
        | LargeListView(element)
        | FixedSizeList(element, _) => types::list_of(inner(element, 2)?),
        Map(entry, _) => match entry.data_type() {
            Struct(parts) if parts.len() == 2 => types::map_of(inner(&parts[0], 2)?, inner(&parts[1], 2)?),
            _ => field.data_type().clone(),
        },
        Struct(fields) => Struct(
            fields
                .iter()
                .map(|field| Ok(types::field(field.name(), inner(field, 1)?)))
                .collect::<Result<_>>()?,
        ),
        other => other.clone(),
    };
    Ok(types::field(field.name(), data_type))
}

/// About what some rows take once dictionaries, runs and views no longer share their values.
fn plain_bytes(column: &dyn Array, rows: Range<usize>) -> usize {
    use DataType::*;
    let sum = |bytes: &dyn Fn(usize) -> usize| {
        rows.clone().filter(|row| column.is_valid(*row)).map(bytes).fold(0, usize::saturating_add)
    };
    let whole = |values: ArrayRef| plain_bytes(&values, 0..values.len());
    let span = |start: i64, end: i64| start as usize..end as usize;
    let values = match column.data_type() {
        Utf8 => sum(&|row| column.as_string::<i32>().value(row).len()),
        LargeUtf8 => sum(&|row| column.as_string::<i64>().value(row).len()),
        Utf8View => sum(&|row| column.as_string_view().value(row).len()),
        Binary => sum(&|row| column.as_binary::<i32>().value(row).len()),
        LargeBinary => sum(&|row| column.as_binary::<i64>().value(row).len()),
        BinaryView => sum(&|row| column.as_binary_view().value(row).len()),
        FixedSizeBinary(bytes) => rows.len().saturating_mul(*bytes as usize),
        List(_) => {
            let (list, ends) = (column.as_list::<i32>(), column.as_list::<i32>().value_offsets());
            plain_bytes(list.values(), span(ends[rows.start].into(), ends[rows.end].into()))
        }
        LargeList(_) => {
            let (list, ends) = (column.as_list::<i64>(), column.as_list::<i64>().value_offsets());
            plain_bytes(list.values(), span(ends[rows.start], ends[rows.end]))
        }
        Map(..) => {
            let (map, ends) = (column.as_map(), column.as_map().value_offsets());
            plain_bytes(map.entries(), span(ends[rows.start].into(), ends[rows.end].into()))
        }
        FixedSizeList(..) => sum(&|row| whole(column.as_fixed_size_list().value(row))),
        ListView(_) => sum(&|row| whole(column.as_list_view::<i32>().value(row))),
        LargeListView(_) => sum(&|row| whole(column.as_list_view::<i64>().value(row))),
        Struct(_) => column
            .as_struct()
            .columns()
            .iter()
            .map(|field| plain_bytes(field, rows.clone()))
            .fold(0, usize::saturating_add),
        Dictionary(..) if !column.as_any_dictionary().values().is_empty() => {
            let coded = column.slice(rows.start, rows.len());
            let (codes, words) =
                (coded.as_any_dictionary().normalized_keys(), coded.as_any_dictionary().values());
            sum(&|row| plain_bytes(words, codes[row - rows.start]..codes[row - rows.start] + 1))
        }
        RunEndEncoded(..) => {
            let runs = make_array(column.to_data().child_data()[1].clone());
            (0..runs.len())
                .map(|run| plain_bytes(&runs, run..run + 1))
                .max()
                .unwrap_or(0)
                .saturating_mul(rows.len())
        }
        _ => 0,
    };
    values.saturating_add(rows.len().saturating_mul(size_of::<u64>()))
}
