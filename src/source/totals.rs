//! The rows of totals with which a report ends, in CSV or a workbook.

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{DataType, Float64Type};

use super::column::DropColumn;
use super::file::DropFile;
use super::formats::ReadContext;
use super::text::{Notation, Scalar, Spelling, words};
use crate::base::Result;

/// Leaves out the last rows as long as they are totals. One that only may be gets a warning.
pub fn leave_out(file: &mut DropFile, context: &ReadContext) -> Result<()> {
    let mut left_out = 0;
    while let Some(is_sure) = last_row_as_total(file, context)? {
        let place = file.places.show(file.rows.count() - 1, None);
        if !is_sure {
            file.warnings.push(format!(
                "{place} is labelled like a row of totals, but nothing in it adds up, so it counts as data"
            ));
            break;
        }
        file.warnings.push(format!("{place} is a row of totals, and is left out"));
        file.rows.leave_out_last();
        left_out += 1;
    }
    // Further up, such a label is a value, except in the key, where it is refused.
    for column in
        file.columns.iter_mut().filter(|column| context.config.type_for(&column.name, true).is_none())
    {
        if column
            .spelling()
            .is_some_and(|spelling| !spelling.is_key && spelling.profile.scalars.totals > left_out)
        {
            column.data_type = DataType::Utf8;
        }
    }
    Ok(())
}

/// `None` unless the last row has a label such as "Total", and after that only figures. Otherwise, whether it can be no
/// row of data.
fn last_row_as_total(file: &DropFile, context: &ReadContext) -> Result<Option<bool>> {
    let in_sheet =
        |column: &&DropColumn| column.spelling().is_some_and(|spelling| spelling.notation != Notation::Json);
    let columns: Vec<&DropColumn> = file.columns.iter().filter(in_sheet).collect();
    let may_have_label = |spelling: &Spelling| spelling.profile.scalars.may_have_total();
    if file.rows.count() < 2 || !columns.iter().filter_map(|column| column.spelling()).any(may_have_label) {
        return Ok(None);
    }
    let group = file.rows.groups().end - 1;
    let last = [file.rows.size_of(group).rows as u32 - 1];
    let Some(row) = file.read(group, &columns, Some(&last))?.next().transpose()? else { return Ok(None) };
    let text_of = |column: &DropColumn, cell: &ArrayRef| {
        let written = cell.as_string_view().iter().next()??;
        let text = if column.spelling()?.notation.has_literals() {
            Scalar::of_literal(written).ok()??.text
        } else {
            written.into()
        };
        Some(text.trim().to_owned()).filter(|text| !text.trim_matches('-').is_empty())
    };
    let filled: Vec<(&DropColumn, String)> = columns
        .iter()
        .zip(&row)
        .filter_map(|(column, cell)| Some((*column, text_of(column, cell)?)))
        .collect();
    let is_figure = |text: &str| {
        text.contains(|digit: char| digit.is_ascii_digit()) && !text.contains(char::is_alphabetic)
    };
    let Some(((labelled, label), figures)) = filled.split_first() else { return Ok(None) };
    if !words::is_total(label) || !figures.iter().all(|(_, text)| is_figure(text)) {
        return Ok(None);
    }
    let is_key = |column: &DropColumn| context.config.key.contains(&column.name);
    let lacks_key = columns
        .iter()
        .any(|column| is_key(column) && filled.iter().all(|(other, _)| other.name != column.name));
    let is_misplaced = *context.fixed_type(&labelled.name).unwrap_or(&labelled.data_type) != DataType::Utf8;
    if lacks_key || is_misplaced || words::is_surely_total(label) {
        return Ok(Some(true));
    }
    for (column, _) in figures.iter().filter(|(column, _)| !is_key(column)) {
        if adds_up(file, column)? {
            return Ok(Some(true));
        }
    }
    Ok(Some(false))
}

/// Whether a column's last number is the sum of those above it, give or take their rounding.
fn adds_up(file: &DropFile, column: &DropColumn) -> Result<bool> {
    let (mut sum, mut last, mut has_fractions) = (0.0, 0.0, false);
    for group in file.rows.groups() {
        for cells in file.read(group, &[column], None)? {
            let Ok(values) = column.read(&cells?[0], &DataType::Float64) else { return Ok(false) };
            for value in values.as_primitive::<Float64Type>().iter().flatten() {
                (sum, last, has_fractions) = (sum + last, value, has_fractions || value.fract() != 0.0);
            }
        }
    }
    let rounding =
        if has_fractions { (0.005 * file.rows.count() as f64).min(0.005 * last.abs()) } else { 0.0 };
    Ok(last != 0.0 && (sum - last).abs() <= rounding)
}
