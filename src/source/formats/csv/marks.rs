//! Finds the few bytes that matter in CSV, 64 at a time.

use wide::u8x16;

/// A bit for each of the first 64 bytes that is one of `marks`.
#[inline]
pub fn bits<const N: usize>(bytes: &[u8], marks: [u8; N]) -> u64 {
    let Some(block) = bytes.first_chunk::<64>() else {
        return bytes.iter().rev().fold(0, |bits, byte| bits << 1 | u64::from(marks.contains(byte)));
    };
    block.as_chunks::<16>().0.iter().rev().fold(0, |bits, lane| {
        let lane = u8x16::from_array(*lane);
        let found =
            marks.iter().fold(u8x16::splat(0), |found, mark| found | lane.simd_eq(u8x16::splat(*mark)));
        bits << 16 | u64::from(found.to_bitmask())
    })
}

/// Where the last line feed outside quotes ends, and how many there are. Each quote is taken to open or close.
pub fn count_lines(bytes: &[u8], quote: Option<u8>) -> (usize, usize) {
    let (mut end, mut lines, mut is_quoted) = (0, 0, false);
    for (number, block) in bytes.chunks(64).enumerate() {
        let quotes = quote.map_or(0, |quote| bits(block, [quote]));
        let quoted =
            [1, 2, 4, 8, 16, 32].iter().fold(quotes ^ u64::from(is_quoted), |odd, by| odd ^ odd << by);
        let feeds = bits(block, [b'\n']) & !quoted;
        is_quoted = quoted >> 63 == 1;
        lines += feeds.count_ones() as usize;
        end = if feeds == 0 { end } else { 64 * (number + 1) - feeds.leading_zeros() as usize };
    }
    (end, lines)
}
