//! A fault at every storage call of a drop in turn, then a restart: the table and staging must end as an
//! undisturbed run leaves them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use async_trait::async_trait;
use futures::StreamExt;
use futures::stream::BoxStream;
use http::StatusCode;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    ObjectStoreExt, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};

use crate::engine::splicing::{self, ONE_WAVE};
use crate::support::cloud::Fate;
use crate::support::{Backend, Ran, Sandbox, block_on, grid, sample};

const SETTINGS: &str = "key = ['id']; mode = 'changes'; time.column = 't'; columns.surrogate = 'sk'";

#[derive(Debug, Clone, Copy, PartialEq)]
enum Fault {
    /// One call fails, without taking effect.
    Before,
    /// One call takes effect, and then fails.
    After,
    /// One call takes effect and fails, and so do all later ones: the process might as well be dead.
    Outage,
}

/// Counts calls, and says which of them fail.
#[derive(Debug)]
struct Fuse {
    calls: AtomicUsize,
    at: usize,
    fault: Fault,
}

impl Fuse {
    /// Whether the next call takes effect, and whether it fails.
    fn next(&self) -> (bool, bool) {
        match (self.calls.fetch_add(1, Ordering::SeqCst).cmp(&self.at), self.fault) {
            (std::cmp::Ordering::Equal, fault) => (fault != Fault::Before, true),
            (std::cmp::Ordering::Greater, Fault::Outage) => (false, true),
            _ => (true, false),
        }
    }

    async fn call<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        let full = || Error::Generic { store: "disk", source: std::io::Error::from_raw_os_error(28).into() };
        match self.next() {
            (_, false) => call.await,
            (true, true) => call.await.and(Err(full())),
            (false, true) => Err(full()),
        }
    }
}

/// A store behind a fuse, which also shows the path of each write to a function.
struct Faulty(Arc<dyn ObjectStore>, Arc<Fuse>, Arc<dyn Fn(&str) + Send + Sync>);

type Layer = Arc<dyn Fn(Arc<dyn ObjectStore>) -> Arc<dyn ObjectStore> + Send + Sync>;

pub fn before_each_write(look: impl Fn(&str) + Send + Sync + 'static) -> Layer {
    let (fuse, look) =
        (Arc::new(Fuse { calls: 0.into(), at: usize::MAX, fault: Fault::Before }), Arc::new(look));
    Arc::new(move |store| Arc::new(Faulty(store, fuse.clone(), look.clone())))
}

impl std::fmt::Debug for Faulty {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        std::fmt::Debug::fmt(&self.0, out)
    }
}

impl std::fmt::Display for Faulty {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.0.fmt(out)
    }
}

#[async_trait]
impl ObjectStore for Faulty {
    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        self.2(path.as_ref());
        self.1.call(self.0.put_opts(path, payload, options)).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.1.call(self.0.put_multipart_opts(path, options)).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        self.1.call(self.0.get_opts(path, options)).await
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        let (store, fuse) = (self.0.clone(), self.1.clone());
        let delete = move |path: Result<Path>| {
            let (store, fuse, path) = (store.clone(), fuse.clone(), path.unwrap());
            async move { fuse.call(store.delete(&path)).await.map(|()| path) }
        };
        paths.then(delete).boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let (fuse, files) = (self.1.clone(), self.0.list(prefix));
        let start = async move { fuse.call(async { Ok(files) }).await };
        futures::TryStreamExt::try_flatten(futures::stream::once(start)).boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.1.call(self.0.list_with_delimiter(prefix)).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.1.call(self.0.copy_opts(from, to, options)).await
    }
}

/// A table with `earlier` drops, and in staging a folder that closes a version, repeats one and is late.
fn staged(backend: Backend, earlier: usize) -> Sandbox {
    let mut sandbox = Sandbox::on(backend, SETTINGS);
    sandbox.tuning = "large_file_rows=2";
    for time in 0..earlier {
        sandbox
            .apply("", &format!("id:long | v | t:long; 1 | {time} | {}; 2 | A | {}", time + 10, time + 10))
            .ok();
    }
    sandbox.stage("next/a.parquet", "id:long | v | t:long; 1 | new | 50; 3 | A | 50; 3 | A | 51");
    sandbox.stage("next/b.parquet", "id:long | v | t:long; 2 | late | 5");
    sandbox.put("staging/next/_SUCCESS", "");
    sandbox
}

/// Drains staging through the fuse.
fn disturb(sandbox: &Sandbox, backend: Backend, fuse: &Arc<Fuse>) {
    let fuse = fuse.clone();
    if backend == Backend::Disk {
        let project = sandbox
            .project()
            .with_store_layer(Arc::new(move |store| Arc::new(Faulty(store, fuse.clone(), Arc::new(|_| ())))));
        let drained = project.run_once(|report| assert_eq!(report.error, None));
        return drained
            .unwrap_or_else(|error| assert_eq!(error.kind(), annals::ErrorKind::Unavailable, "{error}"));
    }
    disturb_command(sandbox, "run --once", fuse);
}

fn disturb_command(sandbox: &Sandbox, command: &str, fuse: Arc<Fuse>) {
    // The client itself retries a 500, and so meets its own write. It gives up at a 403.
    let status =
        if fuse.fault == Fault::After { StatusCode::INTERNAL_SERVER_ERROR } else { StatusCode::FORBIDDEN };
    sandbox.server().intercept(move |_| match fuse.next() {
        (_, false) => Fate::Served,
        (true, true) => Fate::ReplyLost(status),
        (false, true) => Fate::Refused(status),
    });
    let ran = sandbox.run(command);
    sandbox.server().heal();
    assert!(matches!(ran.code, Some(0 | 75)), "{ran:?}");
}

/// The rows, the drop of each version, staging, and how many files the table has beside its log.
fn outcome(sandbox: &Sandbox) -> (Vec<String>, Vec<String>, Vec<String>, usize) {
    // The dead attempt at a version is swept only once that version is taken, and by the next start.
    sandbox.run("run --once").ok();
    sandbox.run("run --once").ok();
    sandbox.run("verify t").ok();
    let files = sandbox.list("lake").into_iter().filter(|path| !path.starts_with("_delta_log"));
    (grid::lines(&sandbox.delta().rows()), sandbox.delta().drops(), sandbox.list("staging"), files.count())
}

/// Has `attempt` put something in the way of each call in turn.
/// It is given the call's number, and returns how many calls it saw.
fn at_every_call(mut attempt: impl FnMut(usize) -> usize) {
    let (mut disturbed, mut calls) = (0, 0);
    for at in sample(0.., 11) {
        calls = attempt(at);
        if calls <= at {
            break;
        }
        disturbed += 1;
    }
    assert!(disturbed > 0 && calls > 10, "{disturbed} runs were disturbed, and the last made {calls} calls");
}

/// The same, with a fuse that blows at that call.
fn with_every_fuse(fault: Fault, attempt: impl Fn(&Arc<Fuse>)) {
    at_every_call(|at| {
        let fuse = Arc::new(Fuse { calls: 0.into(), at, fault });
        attempt(&fuse);
        fuse.calls.load(Ordering::SeqCst)
    });
}

fn fail_every_call(backend: Backend, earlier: usize, faults: &[Fault]) {
    fail_every_call_in(|| staged(backend, earlier), backend, earlier, faults);
}

fn fail_every_call_in(staged: impl Fn() -> Sandbox, backend: Backend, earlier: usize, faults: &[Fault]) {
    let expected = outcome(&staged());
    assert_eq!(expected.1.len(), earlier + 1);
    // The stores share all but a few calls, so in a cloud the kinds of fault take turns too.
    for &fault in sample(faults, if backend == Backend::Disk { 1 } else { faults.len() }) {
        with_every_fuse(fault, |fuse| {
            let sandbox = staged();
            disturb(&sandbox, backend, fuse);
            assert_eq!(outcome(&sandbox), expected, "{fuse:?}");
        });
    }
}

const ALL: &[Fault] = &[Fault::Before, Fault::After, Fault::Outage];

crate::on_every_store!(
    the_first_drop_survives_any_fault,
    a_later_drop_survives_any_fault,
    a_drop_replaced_at_any_moment_is_a_new_drop
);

fn the_first_drop_survives_any_fault(backend: Backend) {
    fail_every_call(backend, 0, ALL);
}

fn a_later_drop_survives_any_fault(backend: Backend) {
    fail_every_call(backend, 2, ALL);
}

/// The drop's changes are written by its merge in the one case, and found by a comparison in the other.
#[test]
fn a_drop_into_a_change_data_feed_survives_any_fault() {
    for rows in ["1 | B | 20; 3 | A | 20", "1 | A | 5"] {
        let staged = || {
            let sandbox = Sandbox::new(&format!("{SETTINGS}; change_feed = true"));
            sandbox.apply("", "id:long | v | t:long; 1 | A | 10; 2 | A | 10").ok();
            sandbox.stage("next.parquet", &format!("id:long | v | t:long; {rows}"));
            sandbox
        };
        fail_every_call_in(staged, Backend::Disk, 1, &[Fault::Outage]);
    }
}

#[test]
fn a_drop_that_splices_large_files_survives_any_fault() {
    let rows = "1 | B | 20 | 0 | U; 40 | A | 20 | 2 | U; 40 | B | 20 | 1 | U; 41 | B | 20 | 0 | U";
    assert_eq!(
        splicing::spliced(&splicing::apply(&splicing::loaded(Backend::Disk, "", ONE_WAVE), "", rows)),
        2
    );
    let staged = || {
        let sandbox = splicing::loaded(Backend::Disk, "", ONE_WAVE);
        sandbox.stage("next.parquet", &format!("{}; {rows}", splicing::HEADER));
        sandbox
    };
    fail_every_call_in(staged, Backend::Disk, 1, &[Fault::Before, Fault::Outage]);
}

/// Two drops that are joined, and a third that adds a column. Faults may split the batch, so its files are not compared.
#[test]
fn each_drop_of_a_batch_is_applied_once_after_any_fault() {
    let staged = || {
        let sandbox = Sandbox::new(&format!("{SETTINGS}; batch = true"));
        sandbox.apply("", "id:long | v | t:long; 1 | A | 1; 2 | A | 1").ok();
        sandbox.stage("1.parquet", "id:long | v | t:long; 1 | B | 5; 2 | A | 5");
        sandbox.stage("2.parquet", "id:long | v | t:long; 1 | C | 3; 3 | A | 6");
        sandbox.stage("3.parquet", "id:long | v | w | t:long; 1 | D | x | 7");
        sandbox
    };
    let settled = |sandbox: &Sandbox| {
        let (_, drops, staging, _) = outcome(sandbox);
        (
            grid::lines(&grid::select(&sandbox.delta().rows(), &["id", "v", "w", "valid_from", "valid_to"])),
            drops,
            staging,
        )
    };
    let undisturbed = staged();
    let expected = settled(&undisturbed);
    assert_eq!((expected.1.len(), undisturbed.delta().version()), (4, Some(1)));
    for &fault in ALL {
        with_every_fuse(fault, |fuse| {
            let sandbox = staged();
            disturb(&sandbox, Backend::Disk, fuse);
            assert_eq!(settled(&sandbox), expected, "{fuse:?}");
        });
    }
}

#[test]
fn a_drop_that_writes_a_checkpoint_survives_any_fault() {
    fail_every_call(Backend::Disk, 10, &[Fault::Outage]);
}

/// Whatever call fails, and all after it, the table stays readable and the command can be run again.
fn maintenance_survives_any_fault(command: &str) {
    survives_any_fault_under("", command);
}

/// The same, once the table has got further settings.
fn survives_any_fault_under(settings: &str, command: &str) {
    let ready = || {
        let mut sandbox = Sandbox::on(Backend::S3, &format!("{SETTINGS}; deletion_vectors = true"));
        sandbox.tuning = "large_file_rows=2";
        for rows in ["1 | A | 1; 1 | A | 2; 2 | A | 1; 3 | A | 1", "1 | B | 3; 2 | A | 3"] {
            sandbox.apply("", &format!("id:long | v | t:long; {rows}")).ok();
        }
        sandbox.write("fixed.parquet", grid::parquet("id:long | v | t:long; 1 | C | 3; 3 | B | 1"));
        sandbox.configure(&format!("{SETTINGS}; deletion_vectors = true; {settings}"));
        sandbox
    };
    let rows = |sandbox: &Sandbox| grid::lines(&sandbox.delta().rows());
    // How many of these there are depends on how often the command and the vacuum have run.
    let may_vary =
        |path: &str| ["_annals/hashes", "_annals/history"].iter().any(|folder| path.starts_with(folder));
    let finished = |sandbox: &Sandbox| {
        [command, "vacuum t --retain 0s", "verify t"].iter().for_each(|step| drop(sandbox.run(step).ok()));
        (rows(sandbox), sandbox.list("lake").iter().filter(|path| !may_vary(path)).count())
    };
    let (before, after) = (rows(&ready()), finished(&ready()));
    with_every_fuse(Fault::Outage, |fuse| {
        let sandbox = ready();
        disturb_command(&sandbox, command, fuse.clone());
        assert!([&before, &after.0].contains(&&rows(&sandbox)), "{fuse:?}");
        assert_eq!(finished(&sandbox), after, "{fuse:?}");
    });
}

#[test]
fn compact_survives_any_fault() {
    maintenance_survives_any_fault("compact t");
}

#[test]
fn vacuum_survives_any_fault() {
    maintenance_survives_any_fault("vacuum t --retain 0s");
}

#[test]
fn rollback_survives_any_fault() {
    maintenance_survives_any_fault("rollback t --to-version 0");
}

#[test]
fn a_retraction_and_a_replacement_survive_any_fault() {
    maintenance_survives_any_fault("retract t drop1.parquet");
    maintenance_survives_any_fault("apply t fixed.parquet --replaces drop1.parquet");
}

#[test]
fn a_correction_and_a_rebuild_survive_any_fault() {
    maintenance_survives_any_fault("correct t --key id=1 --set v=X --from 2 --reason why");
    survives_any_fault_under("deletes.style = 'flag'; columns.first_start = 0", "rebuild t");
}

#[test]
fn an_erasure_survives_any_fault() {
    maintenance_survives_any_fault("forget t --keys-from fixed.parquet --block --yes");
}

#[test]
fn the_audit_survives_any_fault_in_a_vacuum_or_an_erasure() {
    for (command, kept) in [("vacuum t", 2), ("forget t --key id=2 --yes", 1)] {
        with_every_fuse(Fault::Outage, |fuse| {
            let sandbox = Sandbox::on(
                Backend::S3,
                &format!("{SETTINGS}; maintenance = {{ retain = '0s', audit = '1d' }}"),
            );
            sandbox.apply("", "id:long | v | t:long; 1 | A | 1; 2 | SECRET | 1").ok();
            sandbox.apply("", "id:long | v | t:long; 1 | B | 2; 2 | SECRET-b | 2").ok();
            sandbox.run("vacuum t").ok();
            sandbox.apply("", "id:long | v | t:long; 1 | C | 3").ok();
            disturb_command(&sandbox, command, fuse.clone());
            let count = |flags: &str| {
                [0, 1].map(|at| sandbox.run(&format!("read t --json --version {at} {flags}")).json().len())
            };
            assert_eq!(count("--key id=1"), [1, 2], "{fuse:?}");
            sandbox.run(command).ok();
            assert_eq!(count(""), [kept, 2 * kept], "{fuse:?}");
            assert_eq!(crate::repairs::erasure::traces(&sandbox).is_empty(), kept == 1, "{fuse:?}");
        });
    }
}

fn a_drop_replaced_at_any_moment_is_a_new_drop(backend: Backend) {
    let [old, new] =
        ["1 | old | 1", "1 | new | 2"].map(|row| grid::parquet(&format!("id:long | v | t:long; {row}")));
    if backend != Backend::Disk {
        return replace_at_every_call(backend, [old, new]);
    }
    let sandbox = Sandbox::new(SETTINGS);
    sandbox.put("staging/a.parquet", old);
    let (path, replacement) = (sandbox.path("staging/a.parquet"), sandbox.write("new.parquet", &new));
    // The report comes between the commit and the archiving.
    sandbox.project().run_once(|_| drop(std::fs::rename(&replacement, &path))).unwrap();
    assert_eq!(sandbox.delta().drops().len(), 2);
    assert_eq!(sandbox.get("staging/_applied/a.parquet"), new);
}

fn replace_at_every_call(backend: Backend, [old, new]: [Vec<u8>; 2]) {
    at_every_call(|at| {
        let sandbox = Sandbox::on(backend, SETTINGS);
        sandbox.put("staging/a.parquet", old.clone());
        let calls = Arc::new(AtomicUsize::new(0));
        let (counted, client, bytes) = (calls.clone(), sandbox.server().client(), new.clone());
        sandbox.server().intercept(move |request| {
            // The S3 server ignores a DELETE's condition, so the last look before it is all there is.
            let is_guarded = request.method != "DELETE" || backend != Backend::S3;
            if is_guarded && counted.fetch_add(1, Ordering::SeqCst) == at {
                block_on(client.put(&"staging/a.parquet".into(), bytes.clone().into())).unwrap();
            }
            Fate::Served
        });
        sandbox.run("run --once").ok();
        sandbox.server().heal();
        let calls = calls.load(Ordering::SeqCst);
        if calls <= at {
            return calls;
        }
        sandbox.run("run --once").ok();
        assert_eq!(sandbox.run("read t --current --json").json()[0]["v"], "new", "at call {at}");
        assert!(
            sandbox.list("staging").iter().any(|name| sandbox.get(&format!("staging/{name}")) == new),
            "at call {at}"
        );
        assert_eq!(sandbox.waiting(), [""; 0]);
        calls
    });
}

#[test]
fn a_write_that_the_disk_refuses_leaves_no_trace() {
    let sandbox = Sandbox::new(SETTINGS);
    sandbox.apply("", "id:long | v | t:long; 1 | A | 1").ok();
    let rows: String = (0..2000).map(|id| format!("; {id} | text {id} | 2")).collect();
    sandbox.stage("big.parquet", &format!("id:long | v | t:long{rows}"));
    let files = sandbox.list("lake");
    // A limit on file size fails a write partway, as a full disk does.
    let script = format!("trap '' XFSZ; ulimit -f 16; exec '{}' run --once", env!("CARGO_BIN_EXE_annals"));
    let ran = Ran::of(std::process::Command::new("sh").args(["-c", &script]).current_dir(sandbox.path("")));
    ran.ends(75, &["cannot write", "space"]);
    assert_eq!((sandbox.list("lake"), sandbox.waiting()), (files, vec!["big.parquet".to_owned()]));
    sandbox.run("run --once").ends(0, &["applied big.parquet as version 1"]);
}
