//! Columns of text that point into the file's own bytes, and copy only the cells that had escapes.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, NullBufferBuilder, StringViewArray, make_view};
use arrow::buffer::Buffer;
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

pub struct TextBuilder {
    source: Buffer,
    copied: Vec<u8>,
    views: Vec<u128>,
    null_rows: Vec<u32>,
}

impl TextBuilder {
    fn over(source: Buffer, rows: usize) -> Self {
        Self { source, copied: Vec::new(), views: Vec::with_capacity(rows), null_rows: Vec::new() }
    }

    /// For parts of a column's cells.
    pub fn within(column: &StringViewArray) -> Self {
        Self::over(column.data_buffers().first().cloned().unwrap_or_default(), column.len())
    }

    pub fn len(&self) -> usize {
        self.views.len()
    }

    #[inline]
    pub fn push(&mut self, text: &str) {
        let offset = (text.as_ptr() as usize).wrapping_sub(self.source.as_ptr() as usize);
        let start =
            self.source.get(offset..).filter(|rest| rest.len() >= text.len()).and_then(<[u8]>::first_chunk);
        let Some(start) = start else { return self.push_copy(text) };
        // Both forms are made and one is chosen, since a branch on the length would often be mispredicted.
        let (start, length) = (u128::from_le_bytes(*start), text.len());
        let inline = start & ((1 << (8 * length.min(INLINE_BYTES))) - 1);
        let pointer = u128::from(start as u32) | (offset as u128) << 64;
        self.views.push(
            std::hint::select_unpredictable(length <= INLINE_BYTES, inline, pointer) << 32 | length as u128,
        );
    }

    fn push_copy(&mut self, text: &str) {
        self.views.push(make_view(text.as_bytes(), 1, self.copied.len() as u32));
        if text.len() > INLINE_BYTES {
            self.copied.extend_from_slice(text.as_bytes());
        }
    }

    #[inline]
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
        let mut nulls = NullBufferBuilder::new(self.views.len());
        nulls.append_n_non_nulls(self.views.len());
        self.null_rows.iter().for_each(|row| nulls.set_bit(*row as usize, false));
        let buffers = vec![self.source, self.copied.into()];
        Arc::new(unsafe { StringViewArray::new_unchecked(self.views.into(), buffers, nulls.finish()) })
    }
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
        assert_eq!(column.as_string_view().iter().collect::<Vec<_>>(), parts);
    }
}
