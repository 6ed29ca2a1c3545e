//! The plainest scheduler: it runs the tasks that `annals drive` asks for, one after another.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use serde::Deserialize;

use super::{Ran, Sandbox};

const END: u32 = u32::MAX;

type Frame = (u32, Vec<u8>);

#[derive(Deserialize)]
pub struct Request {
    pub stage: String,
    pub job: String,
    pub tasks: Vec<String>,
}

pub struct Scheduler<'a> {
    pub sandbox: &'a Sandbox,
    /// How often each task runs. The first run's answer counts.
    pub runs: usize,
    /// Is told of each stage when its tasks have run. If it says no, the driver gets no answer.
    pub goes_on: &'a dyn Fn(&Request) -> bool,
}

impl<'a> Scheduler<'a> {
    pub fn new(sandbox: &'a Sandbox) -> Self {
        Self { sandbox, runs: 1, goes_on: &|_| true }
    }

    /// `args` are those of `apply`, and `--shards`.
    pub fn apply(&self, args: &str) -> Ran {
        self.drive(&mut self.sandbox.command(&format!("drive --json --slots 2 {args}")))
    }

    pub fn drive(&self, command: &mut Command) -> Ran {
        let mut driver =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let (mut stdout, mut pieces) = (String::new(), Vec::new());
        for line in BufReader::new(driver.stdout.take().unwrap()).lines().map(Result::unwrap) {
            let Ok(request) = serde_json::from_str::<Request>(&line) else {
                stdout += &(line + "\n");
                continue;
            };
            let answers = self.run_stage(&request, &mut pieces);
            match (self.goes_on)(&request) {
                true => writeln!(driver.stdin.as_mut().unwrap(), "{}", serde_json::json!(answers)).unwrap(),
                false => drop(driver.stdin.take()),
            }
        }
        let ended = driver.wait_with_output().unwrap();
        Ran { code: ended.status.code(), stdout, stderr: String::from_utf8(ended.stderr).unwrap() }
    }

    fn run_stage(&self, request: &Request, pieces: &mut Vec<Frame>) -> Vec<String> {
        if request.stage == "shuffle" {
            pieces.clear();
        }
        let run = |(at, task): (usize, &String)| {
            let mut input = format!("{}\n{task}\n", request.job).into_bytes();
            let own = pieces.iter().filter(|(shard, _)| request.stage == "reduce" && *shard as usize == at);
            for (shard, body) in own.chain([&(END, Vec::new())]) {
                input.extend([&shard.to_le_bytes()[..], &(body.len() as u64).to_le_bytes(), body].concat());
            }
            let mut frames =
                (0..self.runs).map(|_| self.run_task(&input).unwrap()).collect::<Vec<_>>().remove(0);
            let (_, answer) = frames.pop().filter(|(shard, _)| *shard == END).unwrap();
            pieces.extend(frames);
            String::from_utf8(answer).unwrap()
        };
        request.tasks.iter().enumerate().map(run).collect()
    }

    /// Its frames, or its exit code. It starts in another folder, as on another machine.
    pub fn run_task(&self, input: &[u8]) -> Result<Vec<Frame>, (Option<i32>, String)> {
        let mut command = self.sandbox.command("task");
        command.current_dir("/").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut task = command.spawn().unwrap();
        task.stdin.take().unwrap().write_all(input).unwrap();
        let ended = task.wait_with_output().unwrap();
        if !ended.status.success() {
            return Err((ended.status.code(), String::from_utf8(ended.stderr).unwrap()));
        }
        let (mut rest, mut frames) = (&ended.stdout[..], Vec::new());
        while let Some((header, after)) = rest.split_first_chunk::<12>() {
            let (body, later) = after.split_at(u64::from_le_bytes(*header.last_chunk().unwrap()) as usize);
            frames.push((u32::from_le_bytes(*header.first_chunk().unwrap()), body.to_vec()));
            rest = later;
        }
        Ok(frames)
    }
}
