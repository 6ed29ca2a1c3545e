//! Columns of text that point into the file's own bytes, and copy only the cells that had escapes.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, NullBufferBuilder, StringViewArray, make_view};
use arrow::buffer::{Buffer, NullBuffer};
use bytes::Bytes;

use crate::base::Result;

/// The longest text that a view holds itself.
const INLINE_BYTES: usize = 12;

/// Bytes that are known to be UTF-8.
#[derive(Clone)]
pub struct Text(Buffer);

impl Text {
    /// The error is the length of the part that is UTF-8.
    pub fn new(bytes: Bytes) -> Result<Self, usize> {
        simdutf8::compat::from_utf8(&bytes).map_err(|error| error.valid_up_to())?;
        Ok(Self(bytes.into()))
    }

    #[allow(unsafe_code, reason = "`new` has checked the bytes, and they cannot change")]
    pub fn as_str(&self) -> &str {
        unsafe { std::str::from_utf8_unchecked(&self.0) }
    }

    pub fn builder(&self, rows: usize) -> TextBuilder {
        TextBuilder::over(self.0.clone(), rows)
    }
}

/// For each length that a view holds itself, the bits of so many bytes.
const INLINE_MASKS: [u128; INLINE_BYTES + 1] = {
    let (mut masks, mut length) = ([0; INLINE_BYTES + 1], 0);
    while length <= INLINE_BYTES {
        masks[length] = (1 << (8 * length)) - 1;
        length += 1;
    }
    masks
};

pub struct TextBuilder {
    source: Buffer,
    /// Where the source's short texts are, if it is a column.
    source_views: Buffer,
    copied: Vec<u8>,
    views: Vec<u128>,
    null_rows: Vec<u32>,
}

/// Where a text starts in a buffer, and the 16 bytes from there, if it lies within it.
#[inline(always)]
fn locate(text: &str, buffer: &[u8]) -> Option<(usize, u128)> {
    let offset = (text.as_ptr() as usize).wrapping_sub(buffer.as_ptr() as usize);
    let rest = buffer.get(offset..).filter(|rest| rest.len() >= text.len())?;
    Some((offset, u128::from_le_bytes(*rest.first_chunk()?)))
}

impl TextBuilder {
    fn over(source: Buffer, rows: usize) -> Self {
        Self {
            source,
            source_views: Buffer::default(),
            copied: Vec::new(),
            views: Vec::with_capacity(rows),
            null_rows: Vec::new(),
        }
    }

    /// For parts of a column's cells.
    pub fn within(column: &StringViewArray) -> Self {
        let source = column.data_buffers().first().cloned().unwrap_or_default();
        Self { source_views: column.views().inner().clone(), ..Self::over(source, column.len()) }
    }

    pub fn len(&self) -> usize {
        self.views.len()
    }

    #[inline(always)]
    pub fn push(&mut self, text: &str) {
        let length = text.len();
        let short = || locate(text, &self.source_views).filter(|_| length <= INLINE_BYTES);
        let Some((offset, start)) = locate(text, &self.source).or_else(short) else {
            return self.push_copy(text);
        };
        // Both forms are made and one is chosen, since a branch on the length would often be mispredicted.
        let inline = start & INLINE_MASKS[length.min(INLINE_BYTES)];
        let rest = std::hint::select_unpredictable(
            length <= INLINE_BYTES,
            (inline >> 32) as u64,
            (offset as u64) << 32,
        );
        self.views.push(u128::from(rest) << 64 | u128::from((inline as u64) << 32 | length as u64));
    }

    #[cold]
    fn push_copy(&mut self, text: &str) {
        self.views.push(make_view(text.as_bytes(), 1, self.copied.len() as u32));
        if text.len() > INLINE_BYTES {
            self.copied.extend_from_slice(text.as_bytes());
        }
    }

    #[inline(always)]
    pub fn push_option(&mut self, text: Option<&str>) {
        match text {
            Some(text) => self.push(text),
            None => {
                self.null_rows.push(self.views.len() as u32);
                self.views.push(0);
            }
        }
    }

    #[allow(
        unsafe_code,
        reason = "each view was made from a `str` in one of the two buffers, which are far below 4 GiB"
    )]
    pub fn finish(self) -> ArrayRef {
        let (nulls, buffers) =
            (nulls_at(&self.null_rows, self.views.len()), vec![self.source, self.copied.into()]);
        Arc::new(unsafe { StringViewArray::new_unchecked(self.views.into(), buffers, nulls) })
    }
}

/// For a column of so many rows.
pub fn nulls_at(null_rows: &[u32], rows: usize) -> Option<NullBuffer> {
    let mut nulls = NullBufferBuilder::new(rows);
    nulls.append_n_non_nulls(rows);
    null_rows.iter().for_each(|row| nulls.set_bit(*row as usize, false));
    nulls.finish()
}

#[cfg(test)]
mod tests {
    use arrow::array::AsArray;

    use super::*;

    #[test]
    fn every_part_of_a_text_and_any_other_text_makes_a_valid_view() {
        let text = Text::new("Zürich, 東京 and a tail that is longer than a view".into()).unwrap();
        let (whole, mut builder) = (text.as_str(), text.builder(0));
        let parts =
            (0..=whole.len()).flat_map(|start| (start..=whole.len()).map(move |end| whole.get(start..end)));
        let parts: Vec<Option<&str>> =
            parts.chain([Some("elsewhere"), Some("elsewhere, and longer")]).collect();
        parts.iter().for_each(|part| builder.push_option(*part));
        let column = builder.finish();
        column.to_data().validate_full().unwrap();
        let cells = column.as_string_view();
        assert_eq!(cells.iter().collect::<Vec<_>>(), parts);

        let mut builder = TextBuilder::within(cells);
        let tails: Vec<Option<&str>> = cells.iter().map(|cell| cell?.get(1..)).collect();
        tails.iter().for_each(|tail| builder.push_option(*tail));
        let column = builder.finish();
        column.to_data().validate_full().unwrap();
        assert_eq!(column.as_string_view().iter().collect::<Vec<_>>(), tails);
    }
}
