//! What is decided about a file of text once all its cells are known: which words are NULL, and whether its last
//! row is a total.

use std::collections::BTreeSet;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{DataType, Float64Type};

use super::column::DropColumn;
use super::file::DropFile;
use super::formats::ReadContext;
use super::text::{MARKS, NULLS, Notation, Number, is_non_finite, words};
use crate::base::{Error, Result};
use crate::schema::printable;

/// Rejects a word such as `NA` that is NULL in a typed column and also occurs in a text column, where it
/// could be either NULL or text. Warns of spreadsheet errors that count as NULL.
pub fn check_nulls(file: &mut DropFile, context: &ReadContext) -> Result<()> {
    let stored = file.columns.iter().filter(|column| !context.config.exclude.contains(&column.name));
    let mut uses = Vec::new();
    for (column, spelling) in stored.filter_map(|column| Some((column, column.spelling()?))) {
        let data_type = context.fixed_type(&column.name).unwrap_or(&column.data_type);
        let is_text = *data_type == DataType::Utf8;
        let counted = spelling.profile.scalars.soft_nulls.iter().filter(|(word, _)| match is_text {
            true => !spelling.notation.has_literals(),
            false => !(data_type.is_floating() && is_non_finite(word)),
        });
        uses.extend(
            counted.map(|(word, row)| (*word, is_text, column, file.places.show(*row, column.position()))),
        );
    }
    for (word, _, typed, place) in uses.iter().filter(|(_, is_text, ..)| !is_text) {
        let typed = printable(typed.name.as_str());
        if words::is_spreadsheet_error(word) {
            file.warnings
                .push(format!("column `{typed}`, {place}: the spreadsheet error {word} counts as NULL"));
        }
        let Some((.., text, place)) = uses.iter().find(|(other, is_text, ..)| other == word && *is_text)
        else {
            continue;
        };
        let words: Vec<&str> = NULLS
            .into_iter()
            .chain(
                uses.iter()
                    .filter(|(_, is_text, ..)| !is_text)
                    .map(|(word, ..)| *word)
                    .collect::<BTreeSet<_>>(),
            )
            .collect();
        let text = printable(text.name.as_str());
        if !context.guess(
            "csv.nulls",
            words,
            format!("`{word}` is NULL in `{typed}`, so it is taken for NULL in `{text}` too"),
        ) {
            return Err(Error::rejected(format!(
                "column `{text}`, {place}: `{word}` may be text, or NULL as it is in `{typed}`. List the spellings of NULL in \
                 `csv.nulls`, such as [\"\", \"{word}\"]"
            )));
        }
    }
    Ok(())
}

/// Leaves out the last rows of CSV or a sheet, as long as they are totals: a label such as "Total" and numbers, where
/// either the label can be no value of its column, the key is missing, or a number is the sum of those above it.
pub fn leave_out_totals(file: &mut DropFile, context: &ReadContext) -> Result<()> {
    while file.rows.count() > 1 && ends_with_total(file, context)? {
        file.warnings.push(format!(
            "{} is a row of totals, and is left out",
            file.places.show(file.rows.count() - 1, None)
        ));
        file.rows.leave_out_last();
    }
    Ok(())
}

fn ends_with_total(file: &DropFile, context: &ReadContext) -> Result<bool> {
    let in_sheet =
        |column: &&DropColumn| column.spelling().is_some_and(|spelling| spelling.notation != Notation::Json);
    let columns: Vec<&DropColumn> = file.columns.iter().filter(in_sheet).collect();
    if file.rows.as_parquet().is_some()
        || !columns
            .iter()
            .filter_map(|column| column.spelling())
            .any(|spelling| spelling.profile.scalars.may_have_total())
    {
        return Ok(false);
    }
    let group = file.rows.groups().end - 1;
    let last = [file.rows.size_of(group).rows as u32 - 1];
    let Some(row) = file.read(group, &columns, Some(&last))?.next().transpose()? else { return Ok(false) };
    let text_of = |column: &DropColumn, cell: &ArrayRef| {
        let text = column.read(cell, &DataType::Utf8).ok().filter(|text| text.is_valid(0))?;
        Some(text.as_string::<i32>().value(0).trim().to_owned()).filter(|text| !text.is_empty())
    };
    let filled: Vec<(&DropColumn, String)> = columns
        .iter()
        .zip(&row)
        .filter_map(|(column, cell)| Some((*column, text_of(column, cell)?)))
        .collect();
    let is_number = |text: &str| MARKS.iter().any(|mark| Number::read(text, *mark).is_some());
    let Some(((labelled, _), numbers)) = filled
        .split_first()
        .filter(|((_, label), rest)| words::is_total(label) && rest.iter().all(|(_, text)| is_number(text)))
    else {
        return Ok(false);
    };
    let lacks_key = columns.iter().any(|column| {
        context.config.key.contains(&column.name) && filled.iter().all(|(other, _)| other.name != column.name)
    });
    if lacks_key || *context.fixed_type(&labelled.name).unwrap_or(&labelled.data_type) != DataType::Utf8 {
        return Ok(true);
    }
    for (column, _) in numbers {
        let (mut sum, mut last) = (0.0, 0.0);
        for group in file.rows.groups() {
            for cells in file.read(group, &[column], None)? {
                let Ok(values) = column.read(&cells?[0], &DataType::Float64) else { continue };
                for value in values.as_primitive::<Float64Type>().iter().flatten() {
                    (sum, last) = (sum + last, value);
                }
            }
        }
        if last != 0.0 && (sum - last).abs() <= 1e-9 * last.abs() {
            return Ok(true);
        }
    }
    Ok(false)
}
