//! Cells that are JSON literals, as they stand in the file. A workbook's cells are written that way too.
//!
//! A literal is taken apart only when the type that it is read as says how.

use std::borrow::Cow;
use std::collections::HashMap;

use arrow::array::{ArrayRef, AsArray};
use jiter::{Jiter, JiterError, Peek};

use super::cells::TextBuilder;
use crate::base::Result;
use crate::schema::ColumnName;

/// The text of one value.
pub struct Scalar<'a> {
    pub text: Cow<'a, str>,
    /// Whether a program wrote it as a number, a boolean or a date, and so by no country's habits.
    pub is_bare: bool,
}

impl<'a> Scalar<'a> {
    pub fn written(text: &'a str) -> Self {
        Self { text: text.into(), is_bare: false }
    }

    /// `None` for `null`.
    #[inline]
    pub fn of_literal(literal: &'a str) -> Result<Option<Self>, JiterError> {
        Ok(Some(match literal.as_bytes() {
            b"null" => return Ok(None),
            [b'"', inner @ .., _] if !has_escape(inner) => Self::written(&literal[1..literal.len() - 1]),
            [b'"', ..] => {
                Self { text: Jiter::new(literal.as_bytes()).next_str()?.to_owned().into(), is_bare: false }
            }
            _ => Self { text: literal.into(), is_bare: true },
        }))
    }
}

#[inline]
fn has_escape(text: &[u8]) -> bool {
    text.iter().fold(false, |found, byte| found | (*byte == b'\\'))
}

/// The fields of the object, or the elements of the array, with which a text begins.
pub struct Members<'a> {
    text: &'a str,
    parser: Jiter<'a>,
    is_first: bool,
}

impl<'a> Members<'a> {
    pub fn of(text: &'a str) -> Self {
        // Python writes NaN and Infinity, although JSON has neither.
        Self { text, parser: Jiter::new(text.as_bytes()).with_allow_inf_nan(), is_first: true }
    }

    /// How much of the text has been read.
    pub fn position(&self) -> usize {
        self.parser.current_index()
    }

    /// The next field's name and literal.
    #[inline]
    pub fn next_field(&mut self) -> Result<Option<(Cow<'a, str>, &'a str)>, JiterError> {
        let is_first = std::mem::take(&mut self.is_first);
        let Some(name) = (if is_first { self.parser.next_object()? } else { self.parser.next_key()? }) else {
            return Ok(None);
        };
        // A name without escapes is a part of the text, which outlives the parser's loan of it.
        let offset = (name.as_ptr() as usize).wrapping_sub(self.text.as_ptr() as usize);
        let in_text = self.text.get(offset..offset.wrapping_add(name.len()));
        let name = in_text.map_or_else(|| name.to_owned().into(), Cow::from);
        let first = self.parser.peek()?;
        Ok(Some((name, self.literal(first)?)))
    }

    pub fn next_element(&mut self) -> Result<Option<&'a str>, JiterError> {
        let is_first = std::mem::take(&mut self.is_first);
        let first = if is_first { self.parser.next_array()? } else { self.parser.array_step()? };
        first.map(|first| self.literal(first)).transpose()
    }

    #[inline]
    fn literal(&mut self, first: Peek) -> Result<&'a str, JiterError> {
        let start = self.position();
        match first {
            Peek::String => drop(self.parser.known_bytes()?),
            _ if first.into_inner().is_ascii_digit() => drop(self.parser.known_number_bytes(first)?),
            _ => self.parser.known_skip(first)?,
        }
        Ok(&self.text[start..self.position()])
    }
}

/// An object or array without the spaces between its parts, so that pretty printing changes no value.
pub fn compact(literal: &str) -> String {
    let (mut is_quoted, mut is_escaped) = (false, false);
    let is_kept = |character: &char| {
        is_quoted ^= *character == '"' && !is_escaped;
        is_escaped = *character == '\\' && !is_escaped;
        is_quoted || !character.is_ascii_whitespace()
    };
    literal.chars().filter(is_kept).collect()
}

/// Finds fields by name. Most objects have theirs in the order of the one before.
#[derive(Debug, Clone, Default)]
pub struct FieldIndex {
    names: Vec<ColumnName>,
    positions: HashMap<String, usize>,
}

impl FieldIndex {
    pub fn of(names: impl IntoIterator<Item = ColumnName>) -> Self {
        let mut index = Self::default();
        for name in names {
            index.add(name);
        }
        index
    }

    pub fn names(&self) -> &[ColumnName] {
        &self.names
    }

    pub fn add(&mut self, name: ColumnName) -> usize {
        self.positions.insert(name.folded().to_owned(), self.names.len());
        self.names.push(name);
        self.names.len() - 1
    }

    #[inline]
    pub fn find(&self, name: &str, expected: usize) -> Option<usize> {
        if self.names.get(expected).is_some_and(|known| known.as_str() == name) {
            return Some(expected);
        }
        self.positions.get(name).or_else(|| self.positions.get(ColumnName::new(name).folded())).copied()
    }
}

/// For each of the fields, its literal in each object of a column. It is NULL where the object lacks the field,
/// and `null` where the object is `null`. The error is the first row that is no object.
pub fn fields(objects: &ArrayRef, index: &FieldIndex) -> Result<Vec<ArrayRef>, usize> {
    let objects = objects.as_string_view();
    let mut columns: Vec<TextBuilder> = index.names().iter().map(|_| TextBuilder::within(objects)).collect();
    for (row, object) in objects.iter().enumerate() {
        if let Some(object) = object.filter(|object| *object != "null") {
            let (mut members, mut expected) = (Members::of(object), 0);
            while let Some((name, literal)) = members.next_field().map_err(|_| row)? {
                let Some(at) = index.find(&name, expected) else { continue };
                if columns[at].len() > row {
                    return Err(row);
                }
                columns[at].push(literal);
                expected = at + 1;
            }
        }
        let lacking = columns.iter_mut().filter(|column| column.len() == row);
        lacking.for_each(|column| column.push_option(object.filter(|object| *object == "null")));
    }
    Ok(columns.into_iter().map(TextBuilder::finish).collect())
}

/// The members of a column of arrays or of objects.
pub struct Flattened {
    /// Where each row's members start, and where the last row's end.
    pub offsets: Vec<i32>,
    /// For objects, as JSON strings.
    pub names: ArrayRef,
    pub literals: ArrayRef,
}

/// The error is the first row that is of another kind.
pub fn flatten(column: &ArrayRef, of_objects: bool) -> Result<Flattened, usize> {
    let column = column.as_string_view();
    let (mut names, mut literals, mut offsets) =
        (TextBuilder::within(column), TextBuilder::within(column), vec![0]);
    for (row, whole) in column.iter().enumerate() {
        if let Some(mut members) = whole.filter(|whole| *whole != "null").map(Members::of) {
            while of_objects && let Some((name, literal)) = members.next_field().map_err(|_| row)? {
                names.push(&serde_json::Value::from(name).to_string());
                literals.push(literal);
            }
            while !of_objects && let Some(literal) = members.next_element().map_err(|_| row)? {
                literals.push(literal);
            }
        }
        offsets.push(literals.len() as i32);
    }
    Ok(Flattened { offsets, names: names.finish(), literals: literals.finish() })
}
