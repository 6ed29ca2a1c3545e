//! One file of a drop, and the columns that it brings.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::DataType;
use rayon::prelude::*;

use super::columns::column::{ColumnOrigin, DropColumn};
use super::columns::connect::ConnectFields;
use super::columns::{envelope, lift, origins};
use super::formats::{DecodedFile, FileGroup, FileRows, ReadContext, RowPlaces, pandas};
use super::text::{Notation, Proofs, Spelling, ValueProfile};
use crate::base::{Error, Result, in_order};
use crate::config::{AddedKey, FlagValues, PATH_COLUMN, SurrogateType, TableConfig};
use crate::schema::log_position::PositionPart;
use crate::schema::{ColumnName, types};

#[derive(Clone)]
pub struct DropFile {
    /// Its place among the data files of the drop.
    pub number: usize,
    /// Its path in a folder, for messages. Empty for a drop that is one file.
    pub label: String,
    pub rows: FileRows,
    pub columns: Vec<DropColumn>,
    pub places: RowPlaces,
    pub warnings: Vec<String>,
}

impl DropFile {
    /// `folders` are the columns in its path, and `proofs` what all the drop's text shows.
    pub fn new(
        (number, label): (usize, String),
        decoded: DecodedFile,
        folders: Vec<DropColumn>,
        proofs: &Proofs,
        context: &ReadContext,
    ) -> Result<Self> {
        let (DecodedFile { rows, mut columns, places, warnings, avro_schema, .. }, config) =
            (decoded, context.config);
        let mut file = Self { number, label, rows, columns: Vec::new(), places, warnings };
        let own_proofs = context.proofs(&columns);
        for column in &mut columns {
            if let ColumnOrigin::Text(_, spelling) = &mut column.origin {
                spelling.settle(&own_proofs, proofs, context.decoding.decimal_mark);
                column.data_type = spelling.data_type();
            }
        }
        let schema = envelope::open(&mut columns, config);
        let is_connect = config.envelope().is_some_and(|envelope| envelope.is_connect);
        match &schema {
            Some(schema) => file.apply_schemas(schema, &mut columns)?,
            None if let Some(schema) = avro_schema.filter(|_| is_connect) => apply_avro_schema(&schema, &mut columns, config)?,
            None if is_connect && context.is_first_drop() && columns.iter().all(|column| column.name.folded() != "_id") => file.warnings.push(
                "its events have no `schema`, so dates, times and decimals are stored as the numbers and Base64 that stand for them. \
                 Set `value.converter.schemas.enable=true` before this drop fixes their types".to_owned(),
            ),
            None => {}
        }
        for old_key in columns.iter_mut().filter_map(|column| column.fallback.as_mut()) {
            old_key.must_agree = context.decoding.may_skim;
        }
        lift::lift_fields(&mut columns, config);
        columns.retain(|column| column.data_type != DataType::Null || !config.lifts_from(&column.name));
        for (at, column) in columns.into_iter().enumerate() {
            file.add(at, as_configured(column, config), config)?;
        }

        // Without rows it lacks nothing, and nor do a feed's events that are no rows.
        if file.columns.iter().all(|column| config.feed.is_some() && !config.stores(&column.name))
            && (file.rows.count() == 0 || config.envelope().is_some())
        {
            let needed = config
                .key
                .iter()
                .chain(&config.scope)
                .chain(&config.time.column)
                .chain(&config.time.tiebreak);
            let lacked: Vec<_> = needed
                .filter(|name| file.column(name).is_none() && name.as_str() != PATH_COLUMN)
                .cloned()
                .collect();
            file.columns.extend(
                lacked
                    .into_iter()
                    .map(|name| DropColumn::new(name, DataType::Null, ColumnOrigin::Folder(None))),
            );
        }
        for column in folders.into_iter().map(|column| as_configured(column, config)) {
            if file.column(&column.name).is_none() {
                file.columns.push(column);
            }
        }
        for AddedKey { name, data_type, value } in &config.added_keys {
            let assumed =
                DropColumn::new(name.clone(), data_type.clone(), ColumnOrigin::Folder(Some(value.clone())));
            if file.column(name).is_none() {
                let transform = config.transform_of(name).cloned();
                file.columns.push(DropColumn { is_assumed: true, transform, ..assumed });
            }
        }
        Ok(file)
    }

    /// One without columns of its own, for reading rows before the file is open.
    pub fn of_rows(rows: FileRows, places: RowPlaces) -> Self {
        Self { number: 0, label: String::new(), rows, columns: Vec::new(), places, warnings: Vec::new() }
    }

    /// Gives columns the types and encodings that the file's Kafka Connect schemas name. Each event has one.
    fn apply_schemas(&self, schemas: &DropColumn, columns: &mut [DropColumn]) -> Result<()> {
        let (mut fields, mut last) = (ConnectFields::default(), String::new());
        let in_group = |group| {
            let mut found = Vec::<String>::new();
            for batch in self.read(group, &[schemas], None)? {
                for schema in batch?[0].as_string_view_opt().into_iter().flatten().flatten() {
                    if found.last().is_none_or(|last| schema != last) {
                        found.push(schema.to_owned());
                    }
                }
            }
            Ok(found)
        };
        // A few at a time, since each event may have another schema than the one before.
        for groups in Vec::from_iter(self.rows.groups()).chunks(rayon::current_num_threads()) {
            for schema in in_order(groups.par_iter().copied().map(in_group))?.into_iter().flatten() {
                if schema != last {
                    fields.add(&schema)?;
                    last = schema;
                }
            }
        }
        for column in columns {
            if let Some((data_type, encoding)) = fields.find(&column.name) {
                (column.data_type, column.encoding) = (data_type, encoding);
            }
        }
        Ok(())
    }

    fn add(&mut self, at: usize, column: DropColumn, config: &TableConfig) -> Result<()> {
        let name = column.name.as_str();
        // pandas and R write row numbers under no name, and a spreadsheet adds empty columns.
        let is_filler = (at == 0 && column.data_type == DataType::Int64 && column.spelling().is_some())
            || column.data_type == DataType::Null;
        let is_named = || config.named_columns().iter().any(|(_, named)| **named == column.name);
        if pandas::is_unnamed_index(&column.name)
            || (column.is_incidental && !is_named())
            || (name.is_empty() && is_filler)
        {
            return Ok(());
        }
        if name.is_empty() {
            return Err(Error::rejected(format!(
                "column {} has no name. Name it, or leave it out of the drop",
                at + 1
            )));
        }
        if self.columns.iter().any(|earlier| earlier.name == column.name) && !config.excludes(&column.name) {
            return Err(Error::rejected(format!(
                "two columns are named `{name}` (letter case and outer spaces don't count). Rename or remove one"
            )));
        }
        self.columns.push(column);
        Ok(())
    }

    pub fn column(&self, name: &ColumnName) -> Option<&DropColumn> {
        self.columns.iter().find(|column| column.name == *name)
    }

    pub fn fetch(&self, group: usize, columns: &[&DropColumn]) -> Result<FileGroup> {
        self.rows.fetch(group, origins::positions(columns))
    }

    /// Some columns of a fetched row group as they arrived, or their chosen `rows`, a batch at a time and each with
    /// its length. Batches leave room for so many `added_columns`.
    pub fn decode<'a>(
        &'a self,
        group: usize,
        fetched: &FileGroup,
        columns: Vec<&'a DropColumn>,
        rows: Option<&[u32]>,
        added_columns: usize,
    ) -> Result<impl Iterator<Item = Result<(Vec<ArrayRef>, usize)>> + use<'a>> {
        let (stored, first) = (origins::positions(&columns), self.rows.offset_of(group));
        let batches =
            fetched.decode(&stored, rows, (added_columns + columns.len()).saturating_sub(stored.len()));
        let (chosen, mut done) = (rows.map(<[u32]>::to_vec), 0);
        let mut arrived = move |batch: Result<RecordBatch>| {
            let batch = batch?;
            let numbers = (done..done + batch.num_rows())
                .map(|at| first + chosen.as_ref().map_or(at, |chosen| chosen[at] as usize));
            done += batch.num_rows();
            Ok((origins::cells(&columns, &stored, &batch, numbers)?, batch.num_rows()))
        };
        let in_drop = |error: Error| error.in_drop(&self.label);
        Ok(batches.map_err(in_drop)?.map(move |batch| arrived(batch).map_err(in_drop)))
    }

    /// Fetches and decodes.
    pub fn read<'a>(
        &'a self,
        group: usize,
        columns: &[&'a DropColumn],
        rows: Option<&[u32]>,
    ) -> Result<impl Iterator<Item = Result<Vec<ArrayRef>>> + use<'a>> {
        Ok(self
            .decode(group, &self.fetch(group, columns)?, columns.to_vec(), rows, 0)?
            .map(|batch| Ok(batch?.0)))
    }
}

/// Avro has no types for Debezium's dates and times, so its schema only names them. Such cells are read as JSON has them.
fn apply_avro_schema(schema: &str, columns: &mut [DropColumn], config: &TableConfig) -> Result<()> {
    let fields = ConnectFields::of_avro(schema)?;
    for column in columns {
        if let (ColumnOrigin::File(at), Some((data_type, encoding))) =
            (&column.origin, fields.find(&column.name))
        {
            let spelling =
                Spelling::new(Notation::Json, ValueProfile::default(), Arc::new(config.csv.clone()), config);
            column.origin = ColumnOrigin::Text(*at, spelling);
            column.data_type = data_type;
            column.encoding = encoding;
            column.is_typed = true;
        }
    }
    Ok(())
}

/// A column under the name and in the type that the settings give it.
fn as_configured(mut column: DropColumn, config: &TableConfig) -> DropColumn {
    column.name = config.renamed(column.name);
    column.transform = config.transform_of(&column.name).cloned();
    let name = &column.name;
    if let ColumnOrigin::Text(_, spelling) = &mut column.origin {
        spelling.is_key = config.key.contains(name);
        // Dates and times mark deletions by themselves.
        let is_mark = config.deletes.column.as_ref() == Some(name)
            && config.deletes.values.is_none()
            && column.data_type.is_temporal();
        column.data_type = type_by_role(name, config)
            .filter(|_| !is_mark)
            .or_else(|| spelling.type_as_key())
            .unwrap_or(column.data_type);
    }
    let Some(configured) = config.type_for(name).filter(|_| type_by_role(name, config).is_none()) else {
        return column;
    };
    // Text in a typed file is then read as a CSV cell is.
    if let (ColumnOrigin::File(at), DataType::Utf8, true) =
        (&column.origin, &column.data_type, !matches!(configured, DataType::Utf8 | DataType::Binary))
    {
        let spelling = Spelling::new(
            Notation::Csv { separator: b',' },
            ValueProfile::default(),
            Arc::new(config.csv.clone()),
            config,
        );
        column.origin = ColumnOrigin::Text(*at, spelling);
    }
    DropColumn { data_type: configured.clone(), ..column }
}

/// The type that a column of text has by its role.
fn type_by_role(name: &ColumnName, config: &TableConfig) -> Option<DataType> {
    let is = |setting: &Option<ColumnName>| setting.as_ref() == Some(name);
    let columns = &config.columns;
    let of_flag = |values: &FlagValues| Some(values.data_type()).filter(|data_type| !data_type.is_integer());
    match name {
        // Their first values may look like numbers or booleans, and later ones not.
        _ if is_feeds_text(name, config) => Some(DataType::Utf8),
        _ if is(&config.deletes.column) || is(&columns.drop) => Some(DataType::Utf8),
        _ if columns.surrogate_of(SurrogateType::Uuid) == Some(name) => Some(DataType::Utf8),
        _ if is(&columns.deleted) => of_flag(&columns.deleted_values),
        _ if is(&columns.current) => of_flag(&columns.current_values),
        _ => None,
    }
}

fn is_feeds_text(name: &ColumnName, config: &TableConfig) -> bool {
    let mut parts = config.time.tiebreak.iter().zip(&config.time.position);
    config.excludes(name)
        && parts.any(|(column, part)| {
            column == name && matches!(part, PositionPart::Commit | PositionPart::Snapshot)
        })
}

/// Gives a column one type in all the files of a folder, if some type holds them all. For text, one always does.
pub fn agree_on_types(parts: &mut [DropFile]) {
    let mut common: HashMap<String, (Option<DataType>, bool)> = HashMap::new();
    let has_values = |column: &&DropColumn| {
        !column.is_all_null
            && column.spelling().is_none_or(|spelling| !spelling.profile.scalars.has_only_words())
    };
    for column in parts.iter().flat_map(|part| &part.columns).filter(has_values) {
        let (known, has_text) =
            common.entry(column.name.folded().to_owned()).or_insert((Some(DataType::Null), false));
        *has_text |= column.spelling().is_some();
        *known = known
            .as_ref()
            .and_then(|known| types::common(known, &column.data_type).or(has_text.then_some(DataType::Utf8)));
    }
    for column in parts.iter_mut().flat_map(|part| &mut part.columns) {
        if let Some((Some(agreed), _)) = common.get(column.name.folded()) {
            column.data_type = agreed.clone();
        }
    }
}
