//! The worked examples in `docs/tasks/` and the README, each followed from top to bottom.

use crate::support::Sandbox;

#[test]
fn each_task_prints_what_its_page_says() {
    let tasks = ["auditor", "backfill", "backup", "environments", "extracts_to_feed", "facts", "two_systems"];
    for name in tasks.map(|task| format!("docs/tasks/{task}")).into_iter().chain(["README".to_owned()]) {
        let path = format!("{}/{name}.md", env!("CARGO_MANIFEST_DIR"));
        let (page, sandbox) = (std::fs::read_to_string(&path).unwrap(), Sandbox::new(""));
        let (mut printed, mut is_compared) = (String::new(), false);
        for pair in page.split("```").collect::<Vec<_>>().chunks_exact(2) {
            match pair[1].split_once('\n').unwrap() {
                ("sh", commands) => {
                    for command in commands.lines().filter(|line| !line.starts_with("cargo")) {
                        printed = sandbox.run(command.trim_start_matches("annals")).ok();
                    }
                }
                ("text", expected) => {
                    let [mut printed, mut expected] =
                        [printed.as_str(), expected].map(|text| Vec::from_iter(text.lines()));
                    printed.sort_unstable();
                    expected.sort_unstable();
                    assert_eq!(printed, expected, "{path}");
                    is_compared = true;
                }
                (_, text) => drop(sandbox.write(pair[0].rsplit('`').nth(1).unwrap(), text)),
            }
        }
        assert!(is_compared, "{path} shows no result");
    }
}
