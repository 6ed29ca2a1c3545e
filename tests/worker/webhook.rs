//! What `service.webhook` is told.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::routing::post;
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use serde_json::Value;

use crate::support::cloud::Fate;
use crate::support::{Backend, Sandbox, Worker, serve, wait_until};

const CHANGES: &str = "key = ['id']; mode = 'changes'; settle = '0s'; checks.allowed.v = ['A']";

#[derive(Clone, Default)]
struct Receiver {
    messages: Arc<Mutex<Vec<Value>>>,
    is_down: Arc<AtomicBool>,
}

impl Receiver {
    fn of(sandbox: &Sandbox) -> Self {
        let receiver = Self::default();
        let own = receiver.clone();
        let take = async move |headers: HeaderMap, body: String| {
            assert_eq!(headers["content-type"], "application/json");
            assert_eq!(headers["authorization"], "Basic dXNlcjpwQHNz");
            if own.is_down.load(Ordering::SeqCst) {
                return StatusCode::SERVICE_UNAVAILABLE;
            }
            own.messages.lock().push(serde_json::from_str(&body).unwrap());
            StatusCode::OK
        };
        let address = serve(axum::Router::new().route("/s3cret-path", post(take)));
        let settings = sandbox.settings();
        let webhook = format!("[service]\nwebhook = 'http://user:p%40ss@{address}/s3cret-path'");
        sandbox.write("annals.toml", settings.replace("[service]", &webhook));
        receiver
    }

    fn events(&self) -> Vec<Value> {
        self.messages.lock().iter().map(|message| message["event"].clone()).collect()
    }

    #[track_caller]
    fn wait_for(&self, events: &[&str]) {
        wait_until("the messages have come", || self.events().len() >= events.len());
        assert_eq!(self.events(), events);
    }
}

#[test]
fn each_trouble_is_told_once_without_a_value_and_so_is_its_end() {
    let sandbox = Sandbox::on(Backend::S3, &format!("{CHANGES}; expect_every = '1d'"));
    let (receiver, worker) = (Receiver::of(&sandbox), Worker::start(&sandbox));
    receiver.wait_for(&["overdue"]);
    assert_eq!(worker.metric("annals_overdue{table=\"t\"}"), Some(1.0));
    sandbox.stage("1.parquet", "id:long | v; 1 | A");
    receiver.wait_for(&["overdue", "well"]);

    sandbox.stage("<!all>.parquet", "id:long | v; 1 | private-value");
    worker.wait_for("later drops wait");
    sandbox.run("dismiss t").ok();
    receiver.wait_for(&["overdue", "well", "rejected", "well"]);
    let rejection = receiver.messages.lock()[2].clone();
    assert_eq!([&rejection["table"], &rejection["drop"]], ["t", "<!all>.parquet"]);
    let reason = sandbox.get("staging/_dismissed/<!all>.parquet.error.json");
    assert!(String::from_utf8_lossy(&reason).contains("private-value"));
    assert!(!worker.log().contains("private-value") && !rejection.to_string().contains("private-value"));
    assert!(!rejection["text"].as_str().unwrap().contains('<'), "{rejection}");

    sandbox.server().intercept(|_| Fate::Refused(StatusCode::FORBIDDEN));
    receiver.wait_for(&["overdue", "well", "rejected", "well", "faulty"]);
    sandbox.server().heal();
    receiver.wait_for(&["overdue", "well", "rejected", "well", "faulty", "well"]);
}

#[test]
fn a_receiver_that_is_down_holds_up_no_drop_and_misses_nothing() {
    let sandbox = Sandbox::new(&format!("{CHANGES}; on_reject = 'continue'"));
    let receiver = Receiver::of(&sandbox);
    receiver.is_down.store(true, Ordering::SeqCst);
    let worker = Worker::start(&sandbox);
    sandbox.stage("1.parquet", "id:long | v; 1 | B");
    worker.wait_for("will be sent again: it answers 503");
    sandbox.stage("2.parquet", "id:long | v; 1 | A");
    worker.wait_for("applied 2.parquet");
    receiver.is_down.store(false, Ordering::SeqCst);
    receiver.wait_for(&["rejected"]);
    assert!(!worker.log().contains("s3cret"), "{}", worker.log());
}

#[test]
fn a_table_becomes_overdue_between_two_polls() {
    let sandbox = Sandbox::new(&format!("{CHANGES}; expect_every = '3s'"));
    let receiver = Receiver::of(&sandbox);
    sandbox.write("annals.toml", sandbox.settings().replace("50ms", "1h"));
    sandbox.stage("1.parquet", "id:long | v; 1 | A");
    let _worker = Worker::start(&sandbox);
    wait_until("it is told", || {
        receiver.messages.lock().iter().any(|message| message["text"].to_string().contains("no drop since"))
    });
}

#[test]
fn a_single_run_delivers_its_messages_before_it_ends() {
    let sandbox = Sandbox::new(CHANGES);
    let receiver = Receiver::of(&sandbox);
    sandbox.stage("1.parquet", "id:long | v; 1 | B");
    sandbox.run("run --once").ends(65, &[]);
    assert_eq!(receiver.events(), ["rejected"]);
}
