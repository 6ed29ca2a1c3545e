//! A sample drop's columns, with a hash of each cell, and the key that they suggest.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, StringArray};
use arrow::datatypes::DataType;
use parking_lot::Mutex;

use super::names::NameWords;
use crate::base::{Error, Result, Tuning, memory, nearest};
use crate::config::Config;
use crate::schema::{ColumnName, Hashing, hash, type_names, types};
use crate::source::{Guess, OpenDrop, TableKnowledge};
use crate::storage::FileSet;

/// How many cells of the sample are looked at, which bounds the memory that it takes.
const MOST_CELLS: usize = 8_000_000;

const INSERTS: [&str; 7] = ["i", "insert", "inserted", "c", "create", "r", "read"];

pub struct SampleColumn {
    pub name: ColumnName,
    pub words: NameWords,
    pub data_type: DataType,
    /// For text, whose type is a guess: why it has this one, if that needs saying.
    pub guess: Option<String>,
    pub has_nulls: bool,
    hashes: Vec<u128>,
}

pub struct Sample {
    pub columns: Vec<SampleColumn>,
    pub rows: usize,
    pub is_whole: bool,
    pub guesses: Vec<Guess>,
}

impl Sample {
    pub fn read(source: &FileSet, key: &[ColumnName]) -> Result<Self> {
        let settings = "[tables.sample]\nlocation = 'nowhere'\nkey = ['id']\nmode = 'snapshot'";
        let mut config =
            Arc::unwrap_or_clone(Config::parse(settings, Path::new("/"), &|_| None)?.tables.remove(0));
        config.key = key.to_vec();
        let guesses = Mutex::new(Vec::new());
        let knowledge = TableKnowledge { guesses: Some(&guesses), ..TableKnowledge::default() };
        let drop = OpenDrop::knowing(source, &config, Tuning::within(memory::limit() as u64), knowledge)?;
        let mut names = drop.names();
        names.retain(|name| {
            key.contains(name)
                || drop.parts.iter().any(|part| part.column(name).is_some_and(|column| !column.is_incidental))
        });
        let rows = drop.rows().min(MOST_CELLS / names.len().max(1));
        let columns = names.into_iter().filter_map(|name| SampleColumn::read(&drop, name, rows).transpose());
        let (columns, mut guesses) = (columns.collect::<Result<_>>()?, guesses.into_inner());
        // Of the files in a folder, any that is not UTF-8 decides.
        guesses.sort_by_key(|guess| {
            (guess.setting, guess.value.as_str() == Some("utf-8"), guess.value.to_string())
        });
        guesses.dedup_by_key(|guess| guess.setting);
        Ok(Self { columns, rows, is_whole: rows == drop.rows(), guesses })
    }

    pub fn column(&self, name: &ColumnName) -> Option<&SampleColumn> {
        self.columns.iter().find(|column| column.name == *name)
    }

    pub fn is_unique(&self, columns: &[&SampleColumn]) -> bool {
        is_unique_among(columns, 0..self.rows)
    }

    /// The columns that the user named.
    pub fn given_key(&self, given: &[ColumnName]) -> Result<Vec<&SampleColumn>> {
        let find = |name: &ColumnName| match self.column(name) {
            Some(column) if !column.has_nulls => Ok(column),
            Some(_) => Err(Error::usage(format!(
                "`{name}` is NULL in some rows of the sample. Choose another --key"
            ))),
            None => {
                let hint = nearest(name.as_str(), self.columns.iter().map(|column| column.name.as_str()));
                Err(Error::usage(format!("the sample has no column `{name}`{hint}")))
            }
        };
        given.iter().map(find).collect()
    }

    /// `order` are the columns that tell a key's changes apart, and `operation` the one that says what they are.
    pub fn likeliest_key(
        &self,
        order: &[&SampleColumn],
        operation: Option<&SampleColumn>,
    ) -> Result<Vec<ColumnName>> {
        let can_be_key = |column: &&SampleColumn| {
            let is_code = matches!(column.data_type, DataType::Decimal128(..))
                && column.guess.is_some()
                && column.words.is_like_a_key();
            let is_exact = column.data_type.is_integer()
                || matches!(column.data_type, DataType::Utf8 | DataType::Binary | DataType::Decimal128(_, 0));
            (is_exact || is_code) && !column.has_nulls && column.words.may_be_key(operation.is_some())
        };
        // In a small sample almost any column is unique by chance, so names and places count for more.
        let (named, others): (Vec<&SampleColumn>, Vec<_>) =
            self.columns.iter().filter(can_be_key).partition(|column| column.words.is_like_a_key());
        let few: Vec<&SampleColumn> = named.iter().chain(&others).copied().take(6).collect();
        let singles =
            |columns: &[_]| columns.iter().map(|column| vec![*column]).collect::<Vec<Vec<&SampleColumn>>>();
        let pairs = |firsts: usize| {
            (0..firsts.min(few.len()))
                .flat_map(|a| few[a + 1..].iter().map(|b| vec![few[a], *b]).collect::<Vec<_>>())
        };
        let mut candidates = singles(&named)
            .into_iter()
            .chain(pairs(named.len()))
            .chain(singles(&others))
            .chain(pairs(few.len()));
        let found = match (operation, named.first()) {
            // A key is inserted once, however often it changes. Without inserts, the first candidate is as good as any.
            (Some(operation), _) => {
                let inserts = operation.rows_with(&INSERTS);
                let is_changing = |key: &Vec<&SampleColumn>| is_unique_among(key, inserts.iter().copied());
                let is_named = |key: &Vec<&SampleColumn>| {
                    named.is_empty() || key.iter().all(|column| column.words.is_like_a_key())
                };
                candidates
                    .find(|key| is_named(key) && is_changing(key))
                    .or_else(|| few.first().map(|first| vec![*first]))
            }
            (None, Some(first)) if self.is_unique(&[&[*first], order].concat()) => Some(vec![*first]),
            _ => candidates.find(|key| self.is_unique(key)),
        };
        let found = found.ok_or_else(|| {
            Error::usage(
                "no column or pair of columns tells the sample's rows apart. Name the key with --key COL",
            )
        })?;
        Ok(found.iter().map(|column| column.name.clone()).collect())
    }
}

fn is_unique_among(columns: &[&SampleColumn], mut rows: impl Iterator<Item = usize>) -> bool {
    let mut seen = HashSet::new();
    rows.all(|row| seen.insert(columns.iter().map(|column| column.hashes[row]).fold(0, u128::wrapping_add)))
}

impl SampleColumn {
    /// `None` for a column without a type.
    fn read(drop: &OpenDrop, name: &ColumnName, rows: usize) -> Result<Option<Self>> {
        let Some(data_type) = drop.type_of(name).and_then(|found| types::for_delta(found).ok()?) else {
            return Ok(None);
        };
        let is_text =
            drop.parts.iter().filter_map(|part| part.column(name)).all(|column| column.spelling().is_some());
        let guess = is_text.then(String::new);
        let mut column = Self {
            name: name.clone(),
            words: NameWords::of(name),
            data_type: data_type.clone(),
            guess,
            has_nulls: false,
            hashes: Vec::new(),
        };
        for group_id in drop.group_ids() {
            if column.hashes.len() >= rows {
                break;
            }
            for cells in drop.column(group_id, name, &data_type)? {
                let (cells, problem) = cells?;
                if let Some(problem) = problem.filter(|_| is_text && column.data_type != DataType::Utf8) {
                    let (wanted, remedy) =
                        (type_names::show(&data_type), problem.remedy.unwrap_or("Correct the values"));
                    (column.data_type, column.guess) =
                        (DataType::Utf8, Some(format!("could be {wanted}. {remedy}")));
                }
                column.has_nulls |= cells.logical_null_count() > 0;
                column.hashes.extend(Hashing::Weighted.sum([(&cells, hash::seed(name))], cells.len()));
            }
        }
        column.hashes.truncate(rows);
        Ok(Some(column))
    }

    /// The rows that have one of these words, in small letters or capitals.
    fn rows_with(&self, words: &[&str]) -> Vec<usize> {
        let spellings = words.iter().flat_map(|word| [(*word).to_owned(), word.to_uppercase()]);
        let spellings: ArrayRef = Arc::new(StringArray::from_iter_values(spellings.collect::<Vec<_>>()));
        let hashes = Hashing::Weighted.sum([(&spellings, hash::seed(&self.name))], spellings.len());
        (0..self.hashes.len()).filter(|row| hashes.contains(&self.hashes[*row])).collect()
    }
}
