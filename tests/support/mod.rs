//! What the tests share: a project in a scratch folder, the real binary, a Delta reader and each cloud's server.

pub mod azure;
pub mod cloud;
pub mod cluster;
pub mod delta;
pub mod google;
pub mod grid;
mod sandbox;
pub mod stall;
pub mod sts;
mod tier;
mod worker;

use std::time::{Duration, Instant};

pub use sandbox::{Backend, Ran, Sandbox};
pub use tier::{rounds, sample};
pub use worker::Worker;

/// Sizes so small that a table of a few rows takes the paths of a large one.
pub const TINY: &str = "large_file_rows=2 row_group_rows=3 file_bytes=1500 bucket_rows=2 merge_at=2 spare_bytes=200 largest_copy=1";

/// Long enough for any loaded machine. Nothing that passes waits this long.
const PATIENCE: Duration = Duration::from_secs(180);

#[track_caller]
pub fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let started = Instant::now();
    while !is_so() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    static RUNTIME: std::sync::LazyLock<tokio::runtime::Runtime> =
        std::sync::LazyLock::new(|| tokio::runtime::Runtime::new().unwrap());
    RUNTIME.block_on(work)
}

/// Makes a test for each backend out of each function that takes one.
#[macro_export]
macro_rules! on_every_store {
    ($($test:ident),* $(,)?) => {
        mod on_disk {
            $(#[test] fn $test() { super::$test($crate::support::Backend::Disk) })*
        }
        $crate::in_every_cloud!($($test),*);
    };
}

/// The same, for the clouds alone.
#[macro_export]
macro_rules! in_every_cloud {
    ($($test:ident),* $(,)?) => {
        mod on_s3 {
            $(#[test] fn $test() { super::$test($crate::support::Backend::S3) })*
        }
        mod on_google {
            $(#[test] fn $test() { super::$test($crate::support::Backend::Google) })*
        }
        mod on_azure {
            $(
                #[test]
                #[ignore = "needs Azurite, so tests/interop/run runs it"]
                fn $test() { super::$test($crate::support::Backend::Azure) }
            )*
        }
    };
}

/// Serves `routes` on loopback for as long as the tests run, and returns the address.
pub fn serve(routes: axum::Router) -> std::net::SocketAddr {
    let listener = block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(|| block_on(axum::serve(listener, routes).into_future()));
    address
}
