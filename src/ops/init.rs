//! Proposes a table's settings from a sample drop, each with its reason.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;

use arrow::array::Array;
use arrow::datatypes::DataType;

use super::apply::with_drop_name;
use crate::base::{Error, Result, Tuning, memory, nearest};
use crate::config::Config;
use crate::schema::{ColumnName, Hashing, NameFormat, TimeAxis, TimeType, hash, types};
use crate::source::OpenDrop;
use crate::storage::FileSet;

/// How many cells of the sample are looked at, which bounds the memory that it takes.
const MOST_CELLS: usize = 8_000_000;

const KEY_WORDS: [&str; 9] = ["id", "key", "code", "no", "nr", "number", "sku", "uuid", "pk"];
const TIME_WORDS: [&str; 9] =
    ["updated", "modified", "changed", "effective", "commit", "committed", "lastmodified", "ts", "timestamp"];
const DELETE_NAMES: [&str; 7] =
    ["op", "operation", "_change_type", "__op", "__deleted", "_deleted", "deleted"];
const NAME_FORMATS: [&str; 5] = ["%Y-%m-%dT%H%M%S", "%Y%m%d%H%M%S", "%Y-%m-%d", "%Y_%m_%d", "%Y%m%d"];

/// A value, and why it is proposed.
pub type Reasoned<T> = (T, String);

pub struct Proposal {
    pub table: String,
    pub key: Reasoned<Vec<ColumnName>>,
    /// Whether a drop holds changes, and is no snapshot.
    pub is_changes: Reasoned<bool>,
    pub time_column: Option<Reasoned<ColumnName>>,
    pub name_format: Option<Reasoned<&'static str>>,
    pub deletes_column: Option<Reasoned<ColumnName>>,
}

impl Proposal {
    pub fn without_sample(key: Vec<ColumnName>) -> Self {
        Self {
            table: "customers".to_owned(),
            key: (
                if key.is_empty() { vec![ColumnName::new("id")] } else { key },
                "the columns that identify an entity".into(),
            ),
            is_changes: (
                false,
                "each drop is the whole source; write \"changes\" if it holds only what changed".into(),
            ),
            time_column: None,
            name_format: None,
            deletes_column: None,
        }
    }

    /// `key` is the user's choice, if they made one.
    pub fn from_sample(source: &FileSet, key: Vec<ColumnName>) -> Result<Self> {
        let sample = Sample::read(source, &key).map_err(with_drop_name(source))?;
        let is_time = |column: &&SampleColumn| {
            column.data_type.is_temporal() && column.has_word(&TIME_WORDS) && !column.has_nulls
        };
        let time = sample.columns.iter().find(is_time);
        let deletes = sample.columns.iter().find(|column| DELETE_NAMES.contains(&column.name.folded()));
        let (key, is_unique) = sample.choose_key(&key, time)?;
        let rows =
            format!("the {}{} rows of the sample", if sample.is_whole { "" } else { "first " }, sample.rows);
        let is_changes = match (is_unique, deletes) {
            (_, Some(column)) => (true, format!("`{}` says what happened to each row", column.name)),
            (false, None) => (true, "a key occurs more than once, so the rows are changes".to_owned()),
            (true, None) => (
                false,
                "each key occurs once; write \"changes\" if a drop holds only what changed".to_owned(),
            ),
        };
        let in_name = |format: &&str| {
            NameFormat::new(format)
                .is_ok_and(|parsed| parsed.find(&source.name, TimeAxis::utc(TimeType::Timestamp)).is_some())
        };
        let why = if is_unique {
            format!("never NULL, and different in each of {rows}")
        } else {
            format!("never NULL in {rows}, but not unique")
        };
        Ok(Self {
            table: table_name(&source.name),
            key: (key, why),
            is_changes,
            time_column: time.map(|column| {
                (column.name.clone(), "a time that is never NULL, named like the time of a change".into())
            }),
            name_format: NAME_FORMATS
                .into_iter()
                .find(in_name)
                .map(|format| (format, "the sample's name has its time in this form".into())),
            deletes_column: deletes
                .map(|column| (column.name.clone(), "named like a column that marks deletions".into())),
        })
    }
}

/// The words of the file's name, without its date and extension.
fn table_name(file: &str) -> String {
    let stem = file.split('.').next().unwrap_or_default().to_lowercase();
    let words = stem
        .split(|c: char| !c.is_ascii_alphanumeric())
        .filter(|word| word.starts_with(|c: char| c.is_ascii_alphabetic()));
    Some(words.collect::<Vec<_>>().join("_"))
        .filter(|name| !name.is_empty())
        .unwrap_or_else(|| "history".to_owned())
}

struct SampleColumn {
    name: ColumnName,
    data_type: DataType,
    has_nulls: bool,
    hashes: Vec<u128>,
}

impl SampleColumn {
    /// Words are parted by signs, or by a capital after a small letter.
    fn has_word(&self, words: &[&str]) -> bool {
        let (mut spaced, mut previous) = (String::new(), ' ');
        for character in self.name.as_str().chars() {
            spaced.extend((character.is_uppercase() && previous.is_lowercase()).then_some(' '));
            spaced.extend(character.to_lowercase());
            previous = character;
        }
        spaced.split(|c: char| !c.is_alphanumeric()).any(|word| words.contains(&word))
    }
}

struct Sample {
    columns: Vec<SampleColumn>,
    rows: usize,
    is_whole: bool,
}

impl Sample {
    fn read(source: &FileSet, key: &[ColumnName]) -> Result<Self> {
        let settings = "[tables.sample]\nlocation = 'nowhere'\nkey = ['id']\nmode = 'snapshot'";
        let mut config =
            Arc::unwrap_or_clone(Config::parse(settings, Path::new("/"), &|_| None)?.tables.remove(0));
        config.key = key.to_vec();
        let drop = OpenDrop::new(source, &config, Tuning::within(memory::limit() as u64))?;
        let names = drop.names();
        let rows = drop.rows().min(MOST_CELLS / names.len().max(1));
        let mut columns = Vec::new();
        for name in names {
            let Some(data_type) = drop.type_of(name).and_then(|found| types::for_delta(found).ok()?) else {
                continue;
            };
            let mut column =
                SampleColumn { name: name.clone(), data_type, has_nulls: false, hashes: Vec::new() };
            for group_id in drop.group_ids() {
                if column.hashes.len() >= rows {
                    break;
                }
                for cells in drop.column(group_id, name, &column.data_type)? {
                    let cells = cells?;
                    column.has_nulls |= cells.logical_null_count() > 0;
                    column.hashes.extend(Hashing::Weighted.sum([(&cells, hash::seed(name))], cells.len()));
                }
            }
            column.hashes.truncate(rows);
            columns.push(column);
        }
        Ok(Self { columns, rows, is_whole: rows == drop.rows() })
    }

    fn is_unique(&self, columns: &[&SampleColumn]) -> bool {
        let mut seen = HashSet::new();
        (0..self.rows).all(|row| {
            seen.insert(columns.iter().map(|column| column.hashes[row]).fold(0, u128::wrapping_add))
        })
    }

    /// The key, and whether it occurs just once.
    fn choose_key(
        &self,
        given: &[ColumnName],
        time: Option<&SampleColumn>,
    ) -> Result<(Vec<ColumnName>, bool)> {
        let names = |columns: &[&SampleColumn]| columns.iter().map(|column| column.name.clone()).collect();
        if !given.is_empty() {
            let find = |name: &ColumnName| match self.columns.iter().find(|column| column.name == *name) {
                Some(column) if !column.has_nulls => Ok(column),
                Some(_) => Err(Error::usage(format!(
                    "`{name}` is NULL in some rows of the sample. Choose another --key"
                ))),
                None => {
                    let hint = nearest(name.as_str(), self.columns.iter().map(|column| column.name.as_str()));
                    Err(Error::usage(format!("the sample has no column `{name}`{hint}")))
                }
            };
            let key = given.iter().map(find).collect::<Result<Vec<_>>>()?;
            return Ok((names(&key), self.is_unique(&key)));
        }
        let can_be_key = |column: &&SampleColumn| {
            let is_exact = column.data_type.is_integer()
                || matches!(column.data_type, DataType::Utf8 | DataType::Binary | DataType::Decimal128(_, 0));
            is_exact && !column.has_nulls
        };
        // In a small sample almost any column is unique by chance, so names and places count for more.
        let (named, others): (Vec<&SampleColumn>, Vec<_>) =
            self.columns.iter().filter(can_be_key).partition(|column| column.has_word(&KEY_WORDS));
        let first_few: Vec<&SampleColumn> = named.iter().chain(&others).copied().take(6).collect();
        let pairs = |first: &[&SampleColumn]| -> Vec<[usize; 2]> {
            (0..first.len()).flat_map(|a| (a + 1..first_few.len()).map(move |b| [a, b])).collect()
        };
        let unique = |columns: &[&SampleColumn]| self.is_unique(columns).then(|| (names(columns), true));
        let changing =
            |column: &&SampleColumn| self.is_unique(&[column, time?]).then(|| (names(&[column]), false));
        let found = (named.first().and_then(|first| unique(&[first]).or_else(|| changing(first))))
            .or_else(|| named.iter().find_map(|column| unique(&[column])))
            .or_else(|| {
                pairs(&first_few[..named.len().min(first_few.len())])
                    .into_iter()
                    .find_map(|pair| unique(&pair.map(|at| first_few[at])))
            })
            .or_else(|| others.iter().find_map(|column| unique(&[column])))
            .or_else(|| pairs(&first_few).into_iter().find_map(|pair| unique(&pair.map(|at| first_few[at]))));
        found.ok_or_else(|| {
            Error::usage(
                "no column or pair of columns tells the sample's rows apart. Name the key with --key COL",
            )
        })
    }
}
