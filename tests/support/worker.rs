//! `annals run` as a process of its own.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Sandbox, wait_until};

pub struct Worker {
    child: Child,
    log: Arc<Mutex<String>>,
}

impl Worker {
    pub fn start(sandbox: &Sandbox) -> Self {
        Self::of(&mut sandbox.command("run"))
    }

    pub fn of(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let (log, stderr) = (Arc::<Mutex<String>>::default(), BufReader::new(child.stderr.take().unwrap()));
        let lines = log.clone();
        std::thread::spawn(move || {
            stderr.lines().map_while(Result::ok).for_each(|line| *lines.lock() += &(line + "\n"))
        });
        Self { child, log }
    }

    pub fn log(&self) -> String {
        self.log.lock().clone()
    }

    #[track_caller]
    pub fn wait_for(&self, words: &str) {
        wait_until(&format!("the worker says `{words}`"), || self.log().contains(words));
    }

    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub fn threads(&self) -> usize {
        std::fs::read_dir(format!("/proc/{}/task", self.child.id())).unwrap().count()
    }

    pub fn exit_code(&mut self) -> Option<i32> {
        wait_until("the worker ends", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap().code()
    }

    pub fn address(&self) -> String {
        self.wait_for("listening on http://");
        self.log().split_once("listening on http://").unwrap().1.split_whitespace().next().unwrap().to_owned()
    }

    /// The status and the whole response, headers included, for someone who has the token that the worker has made.
    pub fn get(&self, path: &str) -> (u16, String) {
        self.wait_for("#token=");
        let log = self.log();
        let token = log.split_once("#token=").unwrap().1.split_whitespace().next().unwrap();
        self.get_with(path, &format!("Authorization: Bearer {token}"))
    }

    pub fn get_with(&self, path: &str, headers: &str) -> (u16, String) {
        let (mut socket, mut response) = (TcpStream::connect(self.address()).unwrap(), String::new());
        write!(socket, "GET {path} HTTP/1.0\r\n{headers}\r\n\r\n").unwrap();
        socket.read_to_string(&mut response).unwrap();
        (response[9..12].parse().unwrap(), response)
    }

    /// The value of a series, such as `annals_backlog_drops{table="t"}`.
    pub fn metric(&self, series: &str) -> Option<f64> {
        self.get("/metrics").1.lines().find_map(|line| line.strip_prefix(series)?.trim().parse().ok())
    }
}

/// SIGKILL, unless it has ended.
impl Drop for Worker {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
        if std::thread::panicking() {
            eprintln!("the worker's log:\n{}", self.log());
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}
