//! A workbook as a [`Format`]: the one sheet that holds the table, from its header on.

use std::path::Path;
use std::sync::Arc;

use calamine::{Reader, SheetType, SheetVisible, Xlsx};

use super::cells::{SheetRow, SheetRows, WORKBOOK};
use super::looks::{Mentions, SheetLooks};
use super::table::SheetTable;
use crate::base::{Blob, BlobReader, Error, Result, decoding, examples, hand_over, memory};
use crate::schema::{ColumnName, printable};
use crate::source::formats::context::ReadContext;
use crate::source::formats::csv::HEAD_LINES;
use crate::source::formats::format::{self, Completeness, DecodedFile, Format};
use crate::source::formats::zip::Archive;

pub struct Workbook;

/// No part of a workbook has so long a stretch without a tag, which the library would hold whole.
const LONGEST_TEXT: usize = 4 << 20;

impl Format for Workbook {
    fn recognises(&self, name: &str, blob: &Arc<dyn Blob>) -> Result<bool> {
        let is_office_file = || {
            Archive::open(blob.clone()).is_ok_and(|(_, files)| {
                files.iter().any(|file| file.path == Path::new("[Content_Types].xml"))
            })
        };
        Ok(Archive::starts(&**blob)?
            && !format::has_extension(name, &[".zip"])
            && (format::has_extension(name, &[".xlsx", ".xlsm"]) || is_office_file()))
    }

    fn completeness(&self, blob: &Arc<dyn Blob>) -> Result<Completeness> {
        Ok(if Archive::has_end(&**blob)? {
            Completeness::Whole
        } else {
            Completeness::Lacks("the end of the workbook")
        })
    }

    fn read(&self, blob: Arc<dyn Blob>, _: &str, context: &ReadContext) -> Result<DecodedFile> {
        let mentions = survey(blob.clone(), context)?;
        let mut book = decoding(WORKBOOK, || Xlsx::new(BlobReader::new(blob)).map_err(Error::failed))?;
        let Some((sheet, header)) = choose_sheet(&mut book, context)? else {
            return Ok(DecodedFile::blank());
        };
        let looks =
            decoding(WORKBOOK, || SheetLooks::read(&mut book, &sheet, mentions).map_err(Error::failed))?;
        let (mut rows, mut table) =
            (open_sheet(&mut book, &sheet)?, SheetTable::new(&sheet, &header, looks, context));
        rows.doubts_zeros = mentions.recalculation;
        let rows = std::iter::from_fn(|| rows.next_row().transpose());
        hand_over(
            rows,
            SheetRow::bytes,
            |row| if row.number > header.number { table.add(row) } else { Ok(()) },
        )?;
        table.finish()
    }
}

/// Also checks the limits. The library holds all but the sheets in memory, and would believe the sizes that the archive lists.
fn survey(blob: Arc<dyn Blob>, context: &ReadContext) -> Result<Mentions> {
    let mut mentions = Mentions::default();
    let ((archive, files), mut held) = (Archive::open(blob)?, 0);
    context.allowance.take(files.iter().map(|file| file.size).sum())?;
    if files.iter().any(|file| file.path.ends_with("workbook.bin")) {
        return Err(Error::rejected("it is a binary Excel workbook. Save it as .xlsx"));
    }
    for file in files
        .iter()
        .filter(|file| file.path.extension().is_some_and(|ending| ending == "xml" || ending == "rels"))
    {
        let name = file.path.to_string_lossy().to_lowercase();
        if ["sharedstrings.xml", "styles.xml", "workbook.xml", ".rels"]
            .iter()
            .any(|part| name.ends_with(part))
        {
            held += 2 * file.size as usize;
            memory::check_fits(
                held,
                2,
                || "the workbook's distinct texts and styles".to_owned(),
                "Deliver the sheet as CSV",
            )?;
        }
        archive.unpack(file, |next_block| {
            let mut seam = Vec::new();
            while let Some(block) = next_block()? {
                seam.extend(block.iter().take(Mentions::BYTES));
                [&seam, &block].into_iter().for_each(|xml| mentions.add(xml));
                seam = block[block.len().saturating_sub(Mentions::BYTES)..].to_vec();
                if block.len() >= LONGEST_TEXT && !block.contains(&b'<') {
                    return Err(Error::rejected(
                        "it has a text of over 4 MiB, the limit for a workbook. Deliver the sheet as CSV",
                    ));
                }
            }
            Ok(())
        })?;
    }
    Ok(mentions)
}

fn open_sheet<'a>(book: &'a mut Xlsx<BlobReader>, name: &str) -> Result<SheetRows<'a>> {
    decoding(WORKBOOK, || book.worksheet_cells_reader(name).map_err(Error::failed)).map(SheetRows::new)
}

/// The first row that names the key or, failing that, the first that is about as wide as the rows.
fn find_header(mut rows: SheetRows, context: &ReadContext) -> Result<Option<(SheetRow, bool)>> {
    let mut head = Vec::new();
    while head.len() < HEAD_LINES
        && let Some(row) = rows.next_row()?
    {
        if context.names_key(row.names().iter().map(String::as_str)) {
            return Ok(Some((row, true)));
        }
        head.push(row);
    }
    let widest = head.iter().map(|row| row.cells.len()).max().unwrap_or(0);
    Ok(head.into_iter().find(|row| 2 * row.cells.len() > widest).map(|row| (row, false)))
}

/// The sheet and its header. `None` if it is empty.
fn choose_sheet(book: &mut Xlsx<BlobReader>, context: &ReadContext) -> Result<Option<(String, SheetRow)>> {
    let mut sheets = book.sheets_metadata().to_vec();
    sheets.retain(|sheet| sheet.typ == SheetType::WorkSheet);
    let listed = |names: Vec<&String>| {
        examples(names.iter().map(|name| format!("`{}`", printable(name))), names.len())
    };
    if let Some(wanted) = &context.config.xlsx.sheet {
        let Some(sheet) = sheets.iter().find(|sheet| ColumnName::new(&sheet.name) == ColumnName::new(wanted))
        else {
            let names = listed(sheets.iter().map(|sheet| &sheet.name).collect());
            return Err(Error::rejected(format!(
                "it has no sheet `{wanted}`, which `xlsx.sheet` names. Its sheets are {names}"
            )));
        };
        return Ok(find_header(open_sheet(book, &sheet.name)?, context)?
            .map(|(header, _)| (sheet.name.clone(), header)));
    }
    let mut filled = Vec::new();
    for sheet in sheets {
        let found = find_header(open_sheet(book, &sheet.name)?, context)?;
        filled.extend(found.map(|(header, names_key)| (sheet, header, names_key)));
    }
    let has_several = filled.len() > 1;
    if filled.iter().any(|(.., names_key)| *names_key) {
        filled.retain(|(.., names_key)| *names_key);
    }
    if filled.iter().any(|(sheet, ..)| sheet.visible == SheetVisible::Visible) {
        filled.retain(|(sheet, ..)| sheet.visible == SheetVisible::Visible);
    }
    if has_several && context.decoding.guesses.is_some() {
        filled.sort_by_key(|(_, header, _)| header.cells.len() < 2);
        filled.truncate(1);
        context.guess(
            "xlsx.sheet",
            filled[0].0.name.as_str(),
            "the first of several sheets that looks like a table",
        );
    }
    if let [(.., names_key), _, ..] = &filled[..] {
        let names = listed(filled.iter().map(|(sheet, ..)| &sheet.name).collect());
        let which = if *names_key { "several sheets have" } else { "no sheet has" };
        return Err(Error::rejected(format!(
            "{which} a header that names the key. Choose one of {names} with `xlsx.sheet`"
        )));
    }
    Ok(filled.pop().map(|(sheet, header, _)| (sheet.name, header)))
}
