//! Finds the few bytes that give a text its structure, many at a time.

use wide::u8x16;

/// A bit for each of the first 64 bytes that is one of `marks`.
#[inline(always)]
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

/// The length of a JSON string's text, if the bytes begin with one that has no escape. The opening quote is not
/// among them.
#[inline(always)]
pub fn plain_string(bytes: &[u8]) -> Option<usize> {
    let (lanes, rest) = bytes.as_chunks::<16>();
    let in_lane = |(number, lane): (usize, &[u8; 16])| {
        let lane = u8x16::from_array(*lane);
        let is_control = lane.min(u8x16::splat(0x1f)).simd_eq(lane);
        let found =
            (lane.simd_eq(u8x16::splat(b'"')) | lane.simd_eq(u8x16::splat(b'\\')) | is_control).to_bitmask();
        (found != 0).then(|| 16 * number + found.trailing_zeros() as usize)
    };
    let in_rest =
        || Some(16 * lanes.len() + rest.iter().position(|byte| matches!(byte, b'"' | b'\\' | ..0x20))?);
    lanes.iter().enumerate().find_map(in_lane).or_else(in_rest).filter(|end| bytes[*end] == b'"')
}
