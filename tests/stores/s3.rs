//! How annals treats a server that is slow, busy or overtaken, with S3 as the example.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use http::StatusCode;

use crate::support::cloud::{BUCKET, Fate};
use crate::support::{Backend, Sandbox, sts};

fn sandbox() -> Sandbox {
    Sandbox::on(Backend::S3, "key = ['id']; mode = 'snapshot'")
}

/// Counts the requests whose method and address hold `text`.
fn count(sandbox: &Sandbox, text: &'static str) -> Arc<AtomicUsize> {
    let count = Arc::new(AtomicUsize::new(0));
    let counted = count.clone();
    sandbox.server().intercept(move |request| {
        counted
            .fetch_add(format!("{} {}", request.method, request.uri).contains(text).into(), Ordering::SeqCst);
        Fate::Served
    });
    count
}

#[test]
fn a_missing_bucket_is_named() {
    let sandbox = sandbox();
    let settings = sandbox.settings();
    sandbox.write("annals.toml", settings.replace(BUCKET, "absent"));
    sandbox.run("check").ends(75, &["s3://absent", "bucket"]);
}

#[test]
fn a_connection_that_fails_says_why() {
    let sandbox = sandbox();
    let untrusted = sts::Server::start();
    let settings = sandbox.settings();
    sandbox.write("annals.toml", settings.replace(&sandbox.server().endpoint(), &untrusted.endpoint()));
    sandbox.run("check").ends(75, &["invalid peer certificate"]);
}

#[test]
fn a_listing_is_read_to_its_last_page() {
    let sandbox = sandbox();
    (0..1001).for_each(|number| sandbox.put(&format!("staging/.hidden-{number}"), ""));
    sandbox.stage("z.parquet", "id:long; 1");
    let later_pages = count(&sandbox, "continuation-token");
    sandbox.run("run --once").ends(0, &["applied z.parquet"]);
    assert!(later_pages.load(Ordering::SeqCst) > 0);
}

#[test]
fn a_store_that_hangs_is_reported_after_one_wait() {
    let sandbox = sandbox();
    sandbox.apply("", "id:long; 1").ok();
    sandbox.stage("a.parquet", "id:long; 2");
    let (unanswered, is_over) =
        (Arc::new(AtomicUsize::new(0)), Arc::new(std::sync::atomic::AtomicBool::new(false)));
    let (counted, over) = (unanswered.clone(), is_over.clone());
    sandbox.server().intercept(move |request| {
        let is_commit = request.method == "PUT" && request.uri.path().contains("_delta_log");
        if is_commit || counted.load(Ordering::SeqCst) > 0 {
            counted.fetch_add(1, Ordering::SeqCst);
            crate::support::wait_until("the test is over", || over.load(Ordering::SeqCst));
        }
        Fate::Served
    });
    let ran = sandbox.run("run --once");
    is_over.store(true, Ordering::SeqCst);
    ran.ends(75, &["timed out"]);
    // Looking whether the commit landed, and whether the drop is still there, would each wait as long again.
    assert_eq!(unanswered.load(Ordering::SeqCst), 1);
}

#[test]
fn a_busy_server_is_asked_again_to_copy_and_to_delete() {
    let sandbox = sandbox();
    sandbox.stage("a.parquet", "id:long; 1");
    let moves = AtomicUsize::new(0);
    sandbox.server().intercept(move |request| {
        let is_move = request.headers.contains_key("x-amz-copy-source") || request.method == "DELETE";
        let is_busy = is_move && moves.fetch_add(1, Ordering::SeqCst) % 3 < 2;
        if is_busy { Fate::Refused(StatusCode::SERVICE_UNAVAILABLE) } else { Fate::Served }
    });
    sandbox.run("run --once").ok();
    assert_eq!(sandbox.list("staging"), ["_applied/a.parquet"]);
}

#[test]
fn a_drop_that_can_never_be_moved_is_a_fault_and_no_endless_loop() {
    let sandbox = sandbox();
    sandbox.stage("a.parquet", "id:long; 1");
    sandbox.server().intercept(|request| match request.headers.contains_key("x-amz-copy-source") {
        true => Fate::Refused(StatusCode::PRECONDITION_FAILED),
        false => Fate::Served,
    });
    sandbox.run("run --once").ends(75, &["cannot move a.parquet"]);
}

#[test]
fn a_compaction_that_is_always_overtaken_gives_up() {
    let sandbox = sandbox();
    sandbox.apply("", "id:long; 1").ok();
    let (delta, is_rival) = (sandbox.delta(), std::sync::atomic::AtomicBool::new(false));
    sandbox.server().intercept(move |request| {
        if request.method == "PUT"
            && request.uri.path().contains("_delta_log")
            && !is_rival.swap(true, Ordering::SeqCst)
        {
            delta.commit("OPTIMIZE", []);
            is_rival.store(false, Ordering::SeqCst);
        }
        Fate::Served
    });
    sandbox.run("compact t").ends(75, &["committed first, so", "3 times in a row", "Try again"]);
}

#[test]
fn a_manifest_that_a_vacuum_took_does_not_pass_for_an_ignored_condition() {
    let sandbox = sandbox();
    sandbox.apply("", "id:long; 1").ok();
    let manifests = AtomicUsize::new(0);
    let is_probe = move |request: &http::request::Parts| {
        request.method == "PUT"
            && request.uri.path().contains("manifests")
            && manifests.fetch_add(1, Ordering::SeqCst) == 1
    };
    let ran = crate::support::stall::stalled(&sandbox, sandbox.command("compact t"), is_probe, || {
        sandbox.apply("", "id:long; 2").ok();
        sandbox.run("vacuum t").ok();
    });
    ran.ends(0, &["as version 2"]);
}
