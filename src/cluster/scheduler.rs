//! Asks the scheduler to run a stage: a line of JSON on standard output, answered by one on standard input.

use std::io::{self, Write};

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::job::{ClusterJob, Task, TaskFailure};
use crate::base::{Error, Result};

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Stage {
    /// Tasks that only answer.
    Map,
    /// Tasks that also send pieces to shards.
    Shuffle,
    /// A task for each shard, which is given the last shuffle's pieces for it.
    Reduce,
}

/// Each task's answer, in order.
pub fn run<T: DeserializeOwned>(stage: Stage, job: &ClusterJob, tasks: &[Task]) -> Result<Vec<Result<T>>> {
    let unsendable = |error| {
        Error::usage(format!(
            "cannot send the work to the tasks: {error}. If a file's name is not UTF-8, rename it"
        ))
        .caused_by(error)
    };
    let texts = tasks.iter().map(serde_json::to_string).collect::<Result<Vec<_>, _>>().map_err(unsendable)?;
    let shards = job.preparation.as_ref().map(|preparation| preparation.shards);
    let request = json!({ "stage": stage, "shards": shards, "job": serde_json::to_string(job).map_err(unsendable)?, "tasks": texts });
    let mut line = String::new();
    writeln!(io::stdout(), "{request}").and_then(|()| io::stdin().read_line(&mut line)).ok();
    let answers =
        serde_json::from_str::<Vec<String>>(&line).ok().filter(|answers| answers.len() == tasks.len());
    let answers = answers.ok_or_else(|| {
        Error::unavailable("the cluster did not finish a stage, and the drop is not applied. See the cluster's log, then try again")
    })?;
    let read =
        |answer: &String| Ok(serde_json::from_str::<Result<T, TaskFailure>>(answer).map_err(Error::bug_by)??);
    Ok(answers.iter().map(read).collect())
}
