//! Finds the durations in a Parquet file. The format has no type for them, so each writer has its own way.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, IntervalMonthDayNanoArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, FieldRef, IntervalMonthDayNano, IntervalUnit, TimeUnit};
use bytes::Buf;
use parquet::arrow::{ARROW_SCHEMA_META_KEY, parquet_to_arrow_schema};
use parquet::basic::{ConvertedType, Type as PhysicalType};
use parquet::file::metadata::FileMetaData;
use parquet::schema::types::{SchemaDescriptor, Type, TypePtr};

use super::precheck::PARQUET_FILE;
use crate::base::{Result, decoding};
use crate::schema::{map_leaf_types, map_leaves};

/// For each leaf, the unit if Arrow's metadata says that its integers are durations.
fn arrow_units(file: &FileMetaData) -> Vec<Option<TimeUnit>> {
    fn collect(data_type: &DataType, units: &mut Vec<Option<TimeUnit>>) {
        use DataType::*;
        match data_type {
            Struct(fields) => fields.iter().for_each(|field| collect(field.data_type(), units)),
            List(inner)
            | LargeList(inner)
            | FixedSizeList(inner, _)
            | ListView(inner)
            | LargeListView(inner)
            | Map(inner, _) => collect(inner.data_type(), units),
            Dictionary(_, values) => collect(values, units),
            DataType::Duration(unit) => units.push(Some(*unit)),
            _ => units.push(None),
        }
    }
    let pairs =
        file.key_value_metadata().filter(|pairs| pairs.iter().any(|pair| pair.key == ARROW_SCHEMA_META_KEY));
    let hinted = pairs.and_then(|pairs| parquet_to_arrow_schema(file.schema_descr(), Some(pairs)).ok());
    let mut units = Vec::new();
    hinted.iter().flat_map(|schema| schema.fields()).for_each(|field| collect(field.data_type(), &mut units));
    units
}

/// The schema with its intervals as plain bytes, if it has any. The decoder would leave out their months.
pub fn with_raw_intervals(schema: &SchemaDescriptor) -> Result<Option<SchemaDescriptor>> {
    fn raw(node: &TypePtr) -> Result<TypePtr> {
        let info = node.get_basic_info();
        Ok(match node.as_ref() {
            Type::GroupType { basic_info, fields } => Arc::new(Type::GroupType {
                basic_info: basic_info.clone(),
                fields: fields.iter().map(raw).collect::<Result<_>>()?,
            }),
            _ if info.converted_type() == ConvertedType::INTERVAL => {
                let bytes = Type::primitive_type_builder(info.name(), PhysicalType::FIXED_LEN_BYTE_ARRAY);
                Arc::new(bytes.with_length(12).with_repetition(info.repetition()).build()?)
            }
            _ => node.clone(),
        })
    }
    let has_any = schema.columns().iter().any(|leaf| leaf.converted_type() == ConvertedType::INTERVAL);
    has_any.then(|| raw(&schema.root_schema_ptr()).map(SchemaDescriptor::new)).transpose()
}

/// For each leaf of a top-level column, the type of duration that its integers or bytes stand for, if any.
#[derive(Debug, Clone)]
pub struct DurationLeaves(Vec<Option<DataType>>);

impl DurationLeaves {
    /// One for each top-level column. `intervals` are the leaves that [`with_raw_intervals`] changed.
    pub(super) fn of(
        file: &FileMetaData,
        intervals: &[usize],
        columns: &[Range<usize>],
    ) -> Vec<Option<Self>> {
        let units = decoding(PARQUET_FILE, || Ok(arrow_units(file))).unwrap_or_default();
        let of_leaf = |leaf: usize| match intervals.contains(&leaf) {
            true => Some(DataType::Interval(IntervalUnit::MonthDayNano)),
            false => units.get(leaf).copied().flatten().map(DataType::Duration),
        };
        let of_column = |leaves: &Range<usize>| {
            Some(Self(leaves.clone().map(of_leaf).collect()))
                .filter(|column| column.0.iter().any(Option::is_some))
        };
        columns.iter().map(of_column).collect()
    }

    /// For a column that is not nested.
    pub fn in_unit(unit: TimeUnit) -> Self {
        Self(vec![Some(DataType::Duration(unit))])
    }

    pub fn data_type(&self, field: &FieldRef) -> DataType {
        let mut leaves = self.0.iter();
        let meant = map_leaf_types(field, &mut |leaf| {
            leaves.next().cloned().flatten().unwrap_or(leaf.data_type().clone())
        });
        meant.data_type().clone()
    }

    /// The decoded column in [`Self::data_type`].
    pub fn read(&self, column: &ArrayRef) -> Result<ArrayRef> {
        let interval = |mut bytes: &[u8]| {
            IntervalMonthDayNano::new(
                bytes.get_i32_le(),
                bytes.get_i32_le(),
                i64::from(bytes.get_u32_le()) * 1_000_000,
            )
        };
        let leaves = std::cell::RefCell::new(self.0.iter());
        map_leaves(column, &|leaf| match (
            leaves.borrow_mut().next().and_then(Option::as_ref),
            leaf.as_fixed_size_binary_opt(),
        ) {
            (Some(_), Some(raw)) => {
                Arc::new(raw.iter().map(|bytes| bytes.map(interval)).collect::<IntervalMonthDayNanoArray>())
            }
            (Some(meant), None) => {
                cast(leaf, &DataType::Int64).and_then(|ticks| cast(&ticks, meant)).unwrap_or(leaf.clone())
            }
            (None, _) => leaf.clone(),
        })
    }
}
