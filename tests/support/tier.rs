//! How much of a large test runs. The short tier takes a sample that moves on with each commit, and
//! `ANNALS_SAMPLE=all` takes everything.

use std::process::Command;
use std::sync::LazyLock;

/// Which sample to take, or `None` for all. Outside a repository it is the first.
static TURN: LazyLock<Option<usize>> = LazyLock::new(|| match std::env::var("ANNALS_SAMPLE").as_deref() {
    Ok("all") => None,
    Ok(number) => Some(number.parse().expect("ANNALS_SAMPLE is a number, or `all`")),
    Err(_) => Some(commits().unwrap_or(0)),
});

fn commits() -> Option<usize> {
    let counted = Command::new("git").args(["rev-list", "--count", "HEAD"]).output().ok()?;
    String::from_utf8_lossy(&counted.stdout).trim().parse().ok()
}

/// One item in every `stride`, and at least one. `stride` successive commits cover them all.
pub fn sample<T>(items: impl IntoIterator<Item = T>, stride: usize) -> impl Iterator<Item = T> {
    let (turn, stride) = TURN.map_or((0, 1), |turn| (turn, stride));
    TURN.inspect(|turn| println!("ANNALS_SAMPLE={turn}"));
    take_turn(items, stride, turn)
}

fn take_turn<T>(items: impl IntoIterator<Item = T>, stride: usize, turn: usize) -> impl Iterator<Item = T> {
    let mut items = items.into_iter();
    let first: Vec<T> = items.by_ref().take(stride).collect();
    let passed_over = turn % first.len().max(1);
    first.into_iter().chain(items).skip(passed_over).step_by(stride)
}

/// How many rounds a random test has, unless the variable says.
pub fn rounds(variable: &str, usual: u64) -> u64 {
    std::env::var(variable).map_or(usual, |text| text.parse().unwrap())
}

#[test]
fn successive_samples_cover_everything_and_none_is_empty() {
    for (count, stride) in [(1, 4), (3, 4), (4, 4), (10, 4), (10, 1)] {
        let samples: Vec<Vec<usize>> =
            (7..7 + stride).map(|turn| take_turn(0..count, stride, turn).collect()).collect();
        assert!(samples.iter().all(|sample| (1..=count.div_ceil(stride)).contains(&sample.len())));
        assert!((0..count).all(|item| samples.concat().contains(&item)));
    }
}
