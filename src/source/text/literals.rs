//! Cells that are JSON literals, as they stand in the file. A workbook's cells are written that way too.
//!
//! A literal is taken apart only when the type that it is read as says how.

use std::borrow::Cow;
use std::collections::HashMap;

use arrow::array::{ArrayRef, AsArray};
use jiter::{Jiter, JiterError, JiterErrorType, JsonType};

use super::cells::TextBuilder;
use super::marks;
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
            _ if let Some(text) = unquoted(literal) => Self::written(text),
            [b'"', ..] => {
                Self { text: Jiter::new(literal.as_bytes()).next_str()?.to_owned().into(), is_bare: false }
            }
            _ => Self { text: literal.into(), is_bare: true },
        }))
    }
}

/// The text of a string that has no escape.
#[inline(always)]
pub fn unquoted(literal: &str) -> Option<&str> {
    let text = literal.strip_prefix('"')?.strip_suffix('"')?;
    memchr::memchr(b'\\', text.as_bytes()).is_none().then_some(text)
}

/// The fields of the object, or the elements of the array, with which a text begins.
///
/// It steps over the usual values by itself, which takes a third of the time. All others, and any error, are the
/// parser's.
pub struct Members<'a> {
    text: &'a str,
    /// How much of the text has been read.
    pub position: usize,
    /// An object that is known to be valid, and needs no parsing where it comes again.
    known: &'a str,
}

impl<'a> Members<'a> {
    pub fn of(text: &'a str) -> Self {
        Self { text, position: 0, known: "" }
    }

    /// Kafka Connect begins each event with the same schema, which is most of its text.
    pub fn knowing(self, known: &'a str) -> Self {
        Self { known, ..self }
    }

    /// The next field's name and literal.
    #[inline(always)]
    pub fn next_field(&mut self) -> Result<Option<(Cow<'a, str>, &'a str)>, JiterError> {
        let mut field = || {
            if !self.has_next(*b"{}")? {
                return Some(None);
            }
            let name = match self.plain_string() {
                Some(quoted) => quoted[1..quoted.len() - 1].into(),
                None => Scalar::of_literal(self.literal()?).ok()?.filter(|name| !name.is_bare)?.text,
            };
            (self.next_byte()? == b':').then(|| self.position += 1)?;
            Some(Some((name, self.literal()?)))
        };
        field().ok_or_else(|| self.error(JsonType::Object))
    }

    pub fn next_element(&mut self) -> Result<Option<&'a str>, JiterError> {
        let mut element = || if self.has_next(*b"[]")? { self.literal().map(Some) } else { Some(None) };
        element().ok_or_else(|| self.error(JsonType::Array))
    }

    /// Steps over spaces, but not over the byte after them.
    #[inline(always)]
    fn next_byte(&mut self) -> Option<u8> {
        loop {
            match *self.text.as_bytes().get(self.position)? {
                b' ' | b'\n' | b'\r' | b'\t' => self.position += 1,
                byte => return Some(byte),
            }
        }
    }

    /// Steps over a bracket or a comma.
    #[inline(always)]
    fn has_next(&mut self, [open, close]: [u8; 2]) -> Option<bool> {
        let (is_first, mark) = (self.position == 0, self.next_byte()?);
        self.position += 1;
        if !is_first {
            return (mark == b',' || mark == close).then_some(mark == b',');
        }
        let is_empty = (mark == open).then(|| self.next_byte())?? == close;
        self.position += usize::from(is_empty);
        Some(!is_empty)
    }

    #[inline(always)]
    fn take(&mut self, length: usize) -> Option<&'a str> {
        self.position += length;
        self.text.get(self.position - length..self.position)
    }

    #[inline(always)]
    fn plain_string(&mut self) -> Option<&'a str> {
        (self.next_byte()? == b'"').then_some(())?;
        self.take(marks::plain_string(&self.text.as_bytes()[self.position + 1..])? + 2)
    }

    #[inline(always)]
    fn literal(&mut self) -> Option<&'a str> {
        if let Some(string) = self.plain_string() {
            return Some(string);
        }
        let rest = &self.text.as_bytes()[self.position..];
        let digits_from = |at: usize| at + rest[at..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        let length = match rest {
            [b't', b'r', b'u', b'e', ..] | [b'n', b'u', b'l', b'l', ..] => Some(4),
            [b'f', b'a', b'l', b's', b'e', ..] => Some(5),
            [b'{', ..] if !self.known.is_empty() && rest.starts_with(self.known.as_bytes()) => {
                Some(self.known.len())
            }
            [b'1'..=b'9', ..] => {
                let whole = digits_from(1);
                let end =
                    if let [b'.', b'0'..=b'9', ..] = rest[whole..] { digits_from(whole + 1) } else { whole };
                Some(end).filter(|end| !matches!(rest.get(*end), Some(b'.' | b'e' | b'E')))
            }
            _ => None,
        };
        let parsed = || {
            let mut parser = parser(rest);
            parser.next_skip().ok().map(|()| parser.current_index())
        };
        self.take(length.or_else(parsed)?)
    }

    #[cold]
    fn error(&self, expected: JsonType) -> JiterError {
        let other_type = || JiterError {
            error_type: JiterErrorType::WrongType { expected, actual: JsonType::Null },
            index: 0,
        };
        parser(self.text.as_bytes()).next_skip().err().unwrap_or_else(other_type)
    }
}

/// Python writes NaN and Infinity, although JSON has neither.
fn parser(text: &[u8]) -> Jiter<'_> {
    Jiter::new(text).with_allow_inf_nan()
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

    #[inline(always)]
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn members_are_found_in_just_the_texts_that_the_parser_takes() {
        let whole = r#"{"a":12.5,"long name, over a lane" : "b\"c","\u0064":[1,{"e":null}],"f":-0.1e3,"g":true,"h":{},"i":"text of more than a lane"}"#;
        let changed = |(at, new): (usize, &str)| [&whole[..at], new, &whole[at + 1..]].concat();
        let changes = (0..whole.len())
            .flat_map(|at| ["", "\"", ",", "}", "0", ".", " ", "\n", "\\", "e"].map(|new| (at, new)));
        for text in changes.map(changed).filter(|text| text.starts_with('{')) {
            let (mut members, mut reference) = (Members::of(&text).knowing("{}"), parser(text.as_bytes()));
            let read = std::iter::from_fn(|| members.next_field().transpose()).find_map(Result::err);
            let expected = reference.next_skip().map(|()| reference.current_index());
            assert_eq!(read.map_or(Ok(members.position), Err), expected, "{text}");
        }
    }
}
