//! Text in aligned columns.

use unicode_width::UnicodeWidthStr;

use crate::schema::printable;

/// A longer cell is shown whole, but doesn't widen its column for the other rows.
const WIDEST: usize = 60;

pub struct TextTable {
    widths: Vec<usize>,
    is_numeric: Vec<bool>,
}

impl TextTable {
    /// Widths come from the header and these rows. Later rows may be wider, and then stick out.
    pub fn fitting(header: &[String], is_numeric: Vec<bool>, rows: &[Vec<String>]) -> Self {
        let width = |at: usize| {
            rows.iter()
                .map(|row| printable(&row[at]).width().min(WIDEST))
                .fold(printable(&header[at]).width(), usize::max)
        };
        Self { widths: (0..header.len()).map(width).collect(), is_numeric }
    }

    /// A whole small table. A column whose name starts with `>` is aligned right.
    pub fn render(header: &[&str], rows: &[Vec<String>]) -> String {
        let is_numeric = header.iter().map(|name| name.starts_with('>')).collect();
        let header: Vec<String> = header.iter().map(|name| name.trim_start_matches('>').to_owned()).collect();
        let grid = Self::fitting(&header, is_numeric, rows);
        [grid.head(&header)]
            .into_iter()
            .chain(rows.iter().map(|row| grid.line(row)))
            .collect::<Vec<_>>()
            .join("\n")
    }

    pub fn head(&self, header: &[String]) -> String {
        let rules: Vec<String> = self.widths.iter().map(|width| "-".repeat(*width)).collect();
        format!("{}\n{}", self.line(header), self.line(&rules))
    }

    pub fn line(&self, cells: &[String]) -> String {
        let padded =
            cells.iter().zip(&self.widths).zip(&self.is_numeric).map(|((cell, width), is_numeric)| {
                let cell = printable(cell);
                let padding = " ".repeat(width.saturating_sub(cell.width()));
                if *is_numeric { padding + &cell } else { cell + &padding }
            });
        padded.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    }
}
