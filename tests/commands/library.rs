//! What the Rust library does beyond the examples in its documentation, which are tests too.

use annals::{ApplyOptions, CorrectOptions, ErrorKind, Outcome};
use arrow::array::RecordBatchIterator;
use arrow::error::ArrowError;

use crate::support::{Sandbox, grid};

const SETTINGS: &str =
    "key = ['id']; mode = 'changes'; time.column = 't'; exclude = ['t']; columns.current = false";

#[test]
fn batches_are_applied_once_and_only_if_all_of_them_arrive() {
    let sandbox = Sandbox::new(SETTINGS);
    let [first, second, other] =
        ["id:long | v | t:long; 1|A|1", "id:long | v | t:long; 2|B|1", "id | v | t:long; x|A|1"]
            .map(grid::parse);
    let apply = |last| {
        let batches = RecordBatchIterator::new([Ok(first.clone()), last], first.schema());
        sandbox.project().apply_batches("t", "../export.csv", batches, &ApplyOptions::default())
    };
    for (last, words) in
        [(Err(ArrowError::ComputeError("lost".into())), "lost"), (Ok(other), "other columns")]
    {
        let error = apply(last).unwrap_err();
        assert_eq!((error.kind(), error.to_string().contains(words)), (ErrorKind::Rejected, true), "{error}");
    }
    assert_eq!(sandbox.delta().version(), None);
    let outcomes = [(); 2].map(|()| apply(Ok(second.clone())).unwrap().outcome);
    assert_eq!(outcomes, [Outcome::Applied, Outcome::AlreadyApplied]);
    assert_eq!(sandbox.delta().drops(), ["../export.csv"]);
    sandbox.assert_rows("id | v | valid_from | valid_to; 1|A|1|NULL; 2|B|1|NULL");
}

#[test]
fn options_that_the_command_line_would_not_take_are_refused() {
    let sandbox = Sandbox::new(SETTINGS);
    sandbox.apply("", "id:long | v | t:long; 1|A|1").ok();
    let (project, drop) = (sandbox.project(), sandbox.path("drop0.parquet"));
    let mut split = ApplyOptions::default();
    (split.split_by, split.as_of) = (Some("t".into()), Some("1".into()));
    let mut sets_nothing = CorrectOptions::default();
    (sets_nothing.key, sets_nothing.from, sets_nothing.reason) =
        (vec![("id".into(), "1".into())], "1".into(), "why".into());
    let errors = [
        project.apply("t", &drop, &split).unwrap_err(),
        project.apply_all("t", &[&drop], &split, |_| {}).unwrap_err(),
        project.correct("t", &sets_nothing).unwrap_err(),
        project.forget("t", &Default::default()).unwrap_err(),
    ];
    assert_eq!(errors.map(|error| error.kind()), [ErrorKind::Usage; 4]);
    assert_eq!(sandbox.delta().version(), Some(0));
}
