//! Text that is cut into chunks, and skimmed, means just what it does when one thread reads all of it first.

use annals::ApplyOptions;
use rand::prelude::*;

use crate::support::{Sandbox, grid, rounds};

const SETTINGS: &str = "key = ['id']; mode = 'changes'; time.type = 'integer'; missing_columns = 'null'";
const SMALL_CHUNKS: &str = "file_bytes=800 large_file_rows=4";

/// Each row is usual, or else one of these with `@` for its key.
#[rustfmt::skip]
const ODD_CSV: [&str; 17] = [
    "@,\"two\nlines, \"\"quoted\"\"\",1.5,2026-01-01", "@,\"\n7,x,1,2026-01-01\n\",1,", "@,5\" disk,1,", "", "id,v,n,day",
    "---,---,---,---", "@,x,1.230,", "@,x,\"2,50\",", "@,NA,NA,", "@,x,#REF!,", "@,x,1,01/02/2026", "@,x,1,25/02/2026",
    "@,x,1", "@,x,1.2345,", "@,\"x,1,", "Total,,5,", "@,é\r,1,",
];

#[rustfmt::skip]
const ODD_JSON: [&str; 12] = [
    r#"{"id":@,"v":"} {\"id\":0}"}"#, "{\n\"id\": @\n}", r#"{"id":@,"new":1}"#, r#"{"id":@,"at":{"zip":[{"a":1},{"a":2}]}}"#, "",
    r#"{"id":@,"n":"1.230"}"#, r#"{"id":@,"n":"N/A"}"#, r#"{"id":@,"v":7,"V":8}"#, r#"{"id":@,"day":"25/02/2026"}"#,
    r#"{"id":@,"v":"x"}{"id":1@}"#, r#"{"id":@,"#, r#"{"id":@,"at":null,"n":1e2}"#,
];

fn file(random: &mut StdRng, is_json: bool, odd_rows: usize) -> String {
    let (usual, odd) = match is_json {
        true => {
            (r#"{"id":@,"v":"some text","n":12.5,"day":"2026-03-01","at":{"city":"Oslo"}}"#, &ODD_JSON[..])
        }
        false => ("@,some text,12.5,2026-03-01", &ODD_CSV[..]),
    };
    let mut rows = vec![usual; 30];
    for _ in 0..odd_rows {
        *rows.choose_mut(random).unwrap() = odd.choose(random).unwrap();
    }
    let rows: Vec<String> =
        rows.iter().zip(100..).map(|(row, id)| row.replace('@', &id.to_string())).collect();
    let line_end = *["\n", "\n", "\r\n"].choose(random).unwrap();
    match is_json {
        true if random.random_ratio(1, 4) => format!("[{}]", rows.join(",")),
        true => rows.join(line_end),
        false => format!("id,v,n,day{line_end}{}", rows.join(line_end)),
    }
}

#[test]
fn chunks_change_neither_the_rows_nor_the_rejection() {
    let (first, mut accepted) = (rounds("ANNALS_FIRST_SEED", 0), 0);
    let seeds = first..first + rounds("ANNALS_FUZZ", 120);
    for seed in seeds.clone() {
        let (random, is_json) = (&mut StdRng::seed_from_u64(seed), seed % 2 == 0);
        let files = [file(random, is_json, (seed % 5 / 4) as usize), file(random, is_json, 2)];
        let [whole, chunked] = ["", SMALL_CHUNKS].map(|tuning| {
            let mut sandbox = Sandbox::new(SETTINGS);
            sandbox.tuning = tuning;
            let apply = |(time, text): (usize, &String)| {
                let mut options = ApplyOptions::default();
                options.as_of = Some(time.to_string());
                let applied = sandbox.project().apply("t", sandbox.write("drop", text), &options);
                let rejection =
                    |error: annals::Error| error.to_string().replace(sandbox.path("").to_str().unwrap(), "");
                applied.map(|_| grid::lines(&sandbox.delta().rows())).map_err(rejection)
            };
            files.iter().enumerate().map(apply).collect::<Vec<_>>()
        });
        // Of several faults, the chunks decide which is met first.
        let outcomes = |applied: &[Result<Vec<String>, String>]| {
            applied.iter().map(|rows| rows.clone().ok()).collect::<Vec<_>>()
        };
        assert_eq!(outcomes(&whole), outcomes(&chunked), "seed {seed}: {chunked:?}\n{}", files[1]);
        assert_eq!(whole[0], chunked[0], "seed {seed}");
        assert!(!format!("{chunked:?}").contains("first and last rows"), "seed {seed}: {chunked:?}");
        accepted += usize::from(whole[1].is_ok());
    }
    assert!(0 < accepted && accepted < seeds.count(), "{accepted} were accepted");
}

#[test]
fn a_file_is_parsed_once_unless_its_middle_holds_a_surprise() {
    let mut sandbox = Sandbox::new(SETTINGS);
    sandbox.tuning = SMALL_CHUNKS;
    let usual = file(&mut StdRng::seed_from_u64(0), false, 0);
    sandbox.apply_file("first.csv", &usual).ok();
    let log = |time: u32, text: &str| {
        sandbox.write("next.csv", text);
        let mut command = sandbox.command(&format!("apply t next.csv --as-of {time}"));
        crate::support::Ran::of(command.env("ANNALS_LOG", "debug")).stderr
    };
    let second_try = "reading all of the drop's text first";
    assert!(!log(2, &usual.replace("115,some text", "115,\"two\nlines\"")).contains(second_try));
    assert!(log(3, &usual.replace("115,some text,12.5", "115,x,NA")).contains(second_try));
    assert!(log(4, &usual.replace("115,some text,12.5", "115,x,y")).contains("`n`, line 17"));
}
