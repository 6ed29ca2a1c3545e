//! JSON: objects one after another, usually one on each line, or one array of objects.
//!
//! Each field's value stays the literal that it is in the file until the rows are read for the table.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::DataType;
use jiter::{JiterError, JiterErrorType, JsonErrorType};

use super::chunks::{self, Chunks, RecordSyntax, Survey};
use super::context::ReadContext;
use super::encoding::TextFile;
use super::format::{Completeness, DecodedFile, Format};
use super::places::RowPlaces;
use super::rows::{self, Batches, GroupDecoder};
use super::{json_records, not_records};
use crate::base::{BATCH_BYTES, Blob, Error, ErrorKind, Result, counted, limits, memory};
use crate::config::CsvSettings;
use crate::schema::ColumnName;
use crate::source::columns::column::DropColumn;
use crate::source::fault::UnparsedRecord;
use crate::source::text::{
    FieldProfiles, Members, Notation, ShapeFault, ShapeSurveyor, Spelling, Text, TextBuilder, ValueProfile,
};

/// How far from a file's start and end its brackets are looked for.
const EDGE_BYTES: u64 = 64 << 10;

/// A cell takes this much as a literal and then as a value, even if it is NULL.
const NESTED_CELL_BYTES: usize = 24;

const ONE_PER_LINE: &str = "Write one object on each line, or one array of objects";

pub struct Json;

impl Format for Json {
    fn recognises(&self, name: &str, blob: &Arc<dyn Blob>) -> Result<bool> {
        let extensions = name
            .split('.')
            .skip(1)
            .map(str::to_lowercase)
            .filter(|part| !["gz", "zst", "zstd", "bz2"].contains(&part.as_str()));
        if extensions.last().is_some_and(|last| ["json", "jsonl", "ndjson"].contains(&last.as_str())) {
            return Ok(true);
        }
        // A feed's first events may be tombstones.
        let start: String = TextFile::peek(blob)?
            .trim_start_matches("null\n")
            .chars()
            .filter(|character| !character.is_whitespace())
            .take(3)
            .collect();
        Ok(start.starts_with("{\"") || ["[{\"", "[]"].contains(&start.as_str()))
    }

    /// A file of lines may end after any of them. One that ends within a record is found out when it is read.
    fn completeness(&self, _: &Arc<dyn Blob>) -> Result<Completeness> {
        Ok(Completeness::Unknown)
    }

    fn read(&self, blob: Arc<dyn Blob>, _: &str, context: &ReadContext) -> Result<DecodedFile> {
        let file = TextFile::open(blob, context)?;
        if !file.lossy(0..EDGE_BYTES)?.trim_ascii_start().starts_with('{') {
            return Self::read_records(file, context);
        }
        if let Some(range) = json_records::find(&file, context)? {
            return Self::read_records(TextFile { range, ..file }, context);
        }
        Self::read_records(file.clone(), context).map_err(|error| match error.kind() {
            ErrorKind::Rejected => json_records::rejection(&file, context).unwrap_or(error),
            _ => error,
        })
    }
}

impl Json {
    fn read_records(mut file: TextFile, context: &ReadContext) -> Result<DecodedFile> {
        let head = file.lossy(0..file.range.start + EDGE_BYTES)?;
        not_records::check_start(&head)?;
        let within_array = head.trim_ascii_start().strip_prefix('[');
        if let Some(within) = within_array {
            file.range.start += (head.len() - within.len()) as u64;
            let tail = file.lossy(file.range.end.saturating_sub(EDGE_BYTES)..file.range.end)?;
            let within =
                tail.trim_ascii_end().strip_suffix(']').ok_or_else(|| Error::cut_short("its JSON array"))?;
            file.range.end -= (tail.len() - within.len()) as u64;
        }
        let layout = JsonLayout {
            is_array: within_array.is_some(),
            has_tombstones: context.config.envelope().is_some_and(|envelope| envelope.is_connect),
        };
        let records = JsonRecords { layout, settings: Arc::new(context.config.csv.clone()), context };
        let decoded = Chunks::cut(&records, file, 0, context, |chunks, fields| {
            let width = |(name, profile): (&ColumnName, &ValueProfile)| {
                profile.nested_fields().max(context.wanted_type(name).map_or(0, nested_fields))
            };
            let widths = fields.index.names().iter().zip(&fields.profiles).map(width).collect();
            JsonDecoder { chunks, layout, fields, widths }
        })?;
        if !layout.is_array && decoded.rows.count() == 1 {
            not_records::check_only_object(&decoded.columns, context)?;
        }
        Ok(decoded)
    }
}

#[derive(Clone, Copy)]
struct JsonLayout {
    is_array: bool,
    /// Whether `null` may stand where a record does.
    has_tombstones: bool,
}

impl JsonLayout {
    /// The length of what stands between two records, with which the bytes begin.
    #[inline]
    fn gap(self, bytes: &[u8]) -> usize {
        let mut rest = bytes.trim_ascii_start();
        loop {
            rest = rest.strip_prefix(b",").filter(|_| self.is_array).map_or(rest, <[u8]>::trim_ascii_start);
            match rest.strip_prefix(b"null").filter(|_| self.has_tombstones) {
                Some(after) => rest = after.trim_ascii_start(),
                None => return bytes.len() - rest.len(),
            }
        }
    }
}

struct JsonRecords<'a> {
    layout: JsonLayout,
    settings: Arc<CsvSettings>,
    context: &'a ReadContext<'a>,
}

impl RecordSyntax for JsonRecords<'_> {
    type Findings = FieldProfiles;

    /// An array is often written on one line.
    fn unit(&self) -> &'static str {
        if self.layout.is_array { "record" } else { "line" }
    }

    fn next_start(&self, bytes: &[u8]) -> Option<usize> {
        let mut after_objects =
            memchr::memchr_iter(b'}', bytes).map(|at| at + 1 + self.layout.gap(&bytes[at + 1..]));
        after_objects.find(|start| bytes.get(*start) == Some(&b'{'))
    }

    fn survey(&self, text: &str, is_last: bool, places_before: usize) -> Result<Survey<FieldProfiles>> {
        // A faulty record has left some of its fields in the findings by the time that it fails.
        match self.survey_records(text, is_last, places_before, false) {
            Ok(survey) if survey.bytes == text.len() => Ok(survey),
            outcome if self.layout.is_array => outcome,
            _ => self.survey_records(text, is_last, places_before, true),
        }
    }

    fn skim(&self, bytes: &[u8]) -> (usize, usize) {
        (bytes.len(), memchr::memchr_iter(b'\n', bytes).count())
    }

    fn merge(&self, fields: &mut FieldProfiles, later: FieldProfiles, rows_before: usize) -> Result<()> {
        fields.merge(later, rows_before);
        ShapeSurveyor::check_width(fields.count()).map_err(Error::rejected)
    }

    fn columns(&self, fields: &FieldProfiles) -> Vec<DropColumn> {
        let column = |(at, (name, profile)): (usize, (&ColumnName, &ValueProfile))| {
            DropColumn::of_text(
                at,
                name.clone(),
                Spelling::new(Notation::Json, profile.clone(), self.settings.clone(), self.context.config),
            )
        };
        fields.index.names().iter().zip(&fields.profiles).enumerate().map(column).collect()
    }
}

impl JsonRecords<'_> {
    /// If `is_wary`, each record is tried before it is taken in, and a faulty one that is a line of its own is passed over.
    fn survey_records(
        &self,
        text: &str,
        is_last: bool,
        places_before: usize,
        is_wary: bool,
    ) -> Result<Survey<FieldProfiles>> {
        let is_opaque = &|name: &ColumnName| self.context.is_opaque(name);
        let new_surveyor = || ShapeSurveyor {
            settings: &self.settings,
            is_opaque,
            fields: 0,
            row: 0,
            opening: String::new(),
        };
        let (mut surveyor, mut fields) = (new_surveyor(), FieldProfiles::default());
        let (mut places, mut unparsed) = (RowPlaces::new(self.unit()), Vec::new());
        let lines = |text: &str| memchr::memchr_iter(b'\n', text.as_bytes()).count();
        let mut at = self.layout.gap(text.as_bytes());
        let mut taken = if self.layout.is_array { 0 } else { lines(&text[..at]) };
        // With more unparsed records the file is rejected, and each of them takes memory.
        while at < text.len() && unparsed.len() <= self.context.most_unparsed() {
            let (rest, place) = (&text[at..], || format!("{} {}", self.unit(), places_before + taken + 1));
            let tried = if is_wary {
                new_surveyor().add_object(&mut FieldProfiles::default(), rest, 0)
            } else {
                Ok(0)
            };
            let mut pass_over = |problem: String, remedy| {
                let Some(length) = self.whole_line(rest).filter(|_| is_wary) else {
                    return Err(Error::rejected(format!("{}: {problem}. {remedy}", place())));
                };
                unparsed.push(UnparsedRecord {
                    place: taken + 1,
                    bytes: at as u64..(at + length) as u64,
                    problem,
                    remedy,
                });
                Ok(length)
            };
            let length = match tried.and_then(|_| surveyor.add_object(&mut fields, rest, 0)) {
                Ok(length) if length <= limits::TEXT_ROW_BYTES => {
                    places.set(surveyor.row, taken + 1);
                    surveyor.row += 1;
                    length
                }
                Err(ShapeFault::Syntax(error))
                    if is_unfinished(&error.error_type) && rest.len() <= limits::TEXT_ROW_BYTES =>
                {
                    match is_last {
                        true => return Err(Error::cut_short(format!("the JSON object in {}", place()))),
                        // The fields that it has so far are also there when it is surveyed in full.
                        false => break,
                    }
                }
                Err(ShapeFault::Syntax(error)) if !is_unfinished(&error.error_type) => {
                    let problem = syntax_problem(&error);
                    let remedy = if problem.contains("surrogate") {
                        "Remove that half, or write the whole character"
                    } else {
                        ONE_PER_LINE
                    };
                    pass_over(problem, remedy)?
                }
                Err(ShapeFault::Repeated(problem)) => pass_over(problem, "Rename or remove one")?,
                Err(ShapeFault::Refused(problem)) => {
                    return Err(Error::rejected(format!("{}: {problem}", place())));
                }
                _ => return Err(chunks::too_long(&place())),
            };
            let end = at + length + self.layout.gap(&rest.as_bytes()[length..]);
            taken += if self.layout.is_array { 1 } else { lines(&text[at..end]) };
            at = end;
        }
        Ok(Survey { bytes: at, rows: surveyor.row, places: (taken, places), findings: fields, unparsed })
    }

    /// The length of the text's first line, if that is one record: it holds no second, and the next line does not go on
    /// with it.
    fn whole_line(&self, text: &str) -> Option<usize> {
        let (line, rest) = text.split_once('\n').unwrap_or((text, ""));
        let goes_on = rest.starts_with([' ', '\t', '"', '}', ']', ',']);
        (!goes_on && self.next_start(line.as_bytes()).is_none()).then_some(line.len())
    }
}

fn syntax_problem(error: &JiterError) -> String {
    match &error.error_type {
        JiterErrorType::WrongType { .. } => "it is no object".to_owned(),
        JiterErrorType::JsonError(JsonErrorType::RecursionLimitExceeded) => {
            format!("it nests more than {} levels deep, the limit", limits::NESTING)
        }
        JiterErrorType::JsonError(
            JsonErrorType::UnexpectedEndOfHexEscape | JsonErrorType::LoneLeadingSurrogateInHexEscape,
        ) => {
            format!(
                "it has half of a surrogate pair after {}, as when text is cut within an emoji",
                counted(error.index, "byte")
            )
        }
        JiterErrorType::JsonError(problem) => {
            format!("it is not valid JSON ({problem}, after {})", counted(error.index, "byte"))
        }
    }
}

fn is_unfinished(error: &JiterErrorType) -> bool {
    use JsonErrorType::*;
    matches!(
        error,
        JiterErrorType::JsonError(
            EofWhileParsingList | EofWhileParsingObject | EofWhileParsingString | EofWhileParsingValue
        )
    )
}

struct JsonDecoder {
    chunks: Chunks,
    layout: JsonLayout,
    fields: FieldProfiles,
    /// For each field, how many cells one of its objects can become. An object gets a NULL for each field that it lacks.
    widths: Vec<usize>,
}

fn nested_fields(data_type: &DataType) -> usize {
    match data_type {
        DataType::Struct(fields) => fields.iter().map(|field| 1 + nested_fields(field.data_type())).sum(),
        DataType::List(member) | DataType::Map(member, _) => nested_fields(member.data_type()),
        _ => 0,
    }
}

impl GroupDecoder for JsonDecoder {
    fn decode(self: Arc<Self>, group: usize, columns: &[usize], batch_rows: usize) -> Result<Batches> {
        let (decoder, columns) = (self.clone(), columns.to_vec());
        self.chunks.decode(group, move |text, at| {
            decoder.next_batch(text, at, &columns, batch_rows).ok_or_else(chunks::unlike_its_ends)?
        })
    }
}

impl JsonDecoder {
    /// `None` for anything that a survey would have refused or noted.
    fn next_batch(
        &self,
        text: &Text,
        at: &mut usize,
        columns: &[usize],
        batch_rows: usize,
    ) -> Option<Result<RecordBatch>> {
        let FieldProfiles { index, profiles, .. } = &self.fields;
        let mut builders: Vec<Option<TextBuilder>> = profiles.iter().map(|_| None).collect();
        columns.iter().for_each(|column| builders[*column] = Some(text.builder(batch_rows)));
        let (text, mut rows, mut last_rows) = (text.as_str(), 0, vec![usize::MAX; profiles.len()]);
        *at += self.layout.gap(&text.as_bytes()[*at..]);
        let (mut nested_bytes, mut opening) = (0, "");
        while rows < batch_rows && nested_bytes < BATCH_BYTES && *at < text.len() {
            let (mut members, mut expected, mut found) = (Members::of(&text[*at..]).knowing(opening), 0, 0);
            while let Some((name, literal)) = members.next_field().ok()? {
                let field = index.find(&name, expected)?;
                let is_unforeseen = literal.starts_with(['{', '['])
                    && self.chunks.is_skimmed
                    && !profiles[field].covers(literal);
                if is_unforeseen || std::mem::replace(&mut last_rows[field], rows) == rows {
                    return None;
                }
                if let Some(builder) = &mut builders[field] {
                    builder.push(literal);
                    if self.widths[field] > 0 {
                        let objects = memchr::memchr_iter(b'{', literal.as_bytes()).count().max(1);
                        nested_bytes += objects * self.widths[field] * NESTED_CELL_BYTES;
                    }
                }
                if found == 0 && literal.starts_with('{') {
                    opening = literal;
                }
                (expected, found) = (field + 1, found + 1);
            }
            if found < profiles.len() {
                builders
                    .iter_mut()
                    .flatten()
                    .filter(|builder| builder.len() == rows)
                    .for_each(|builder| builder.push_option(None));
            }
            *at += Some(members.position).filter(|length| *length <= limits::TEXT_ROW_BYTES)?;
            *at += self.layout.gap(&text.as_bytes()[*at..]);
            rows += 1;
        }
        let what = || "a record whose objects have many different fields".to_owned();
        let remedy = "If their names are data, give the column a type such as \"string\" in `types`";
        if let Err(error) = memory::check_fits(nested_bytes.saturating_sub(BATCH_BYTES), 4, what, remedy) {
            return Some(Err(error));
        }
        Some(rows::unnamed_batch(builders.into_iter().flatten().map(TextBuilder::finish).collect(), rows))
    }
}
