//! An S3 server on loopback (`s3s-fs`, checking signatures), with a hook that makes requests fail.

use std::net::SocketAddr;
use std::sync::Arc;

use http::{Request, Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use parking_lot::Mutex;
use s3s::Body;
use s3s::auth::SimpleAuth;
use s3s::service::{S3Service, S3ServiceBuilder};

use super::block_on;

pub const BUCKET: &str = "lakehouse";
pub const ACCESS_KEY: &str = "dummy-access-key";
pub const SECRET_KEY: &str = "dummy-secret-key-never-shown";

/// What becomes of a request.
#[derive(Clone, Copy, PartialEq)]
pub enum Fate {
    Served,
    Refused(StatusCode),
    /// It takes effect, and the reply says otherwise.
    ReplyLost(StatusCode),
}

/// It may block, and may itself call the server.
type Hook = Arc<dyn Fn(&http::request::Parts) -> Fate + Send + Sync>;

struct Shared {
    service: S3Service,
    hook: Mutex<Option<Hook>>,
    /// `s3s-fs` checks a condition and then writes, which S3 does in one step.
    writing: tokio::sync::RwLock<()>,
}

pub struct Server {
    address: SocketAddr,
    shared: Arc<Shared>,
    task: tokio::task::JoinHandle<()>,
    _folder: tempfile::TempDir,
}

impl Server {
    /// Starts with one empty bucket.
    pub fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::create_dir(folder.path().join(BUCKET)).unwrap();
        let mut builder = S3ServiceBuilder::new(s3s_fs::FileSystem::new(folder.path()).unwrap());
        builder.set_auth(SimpleAuth::from_single(ACCESS_KEY, SECRET_KEY));
        let shared = Arc::new(Shared {
            service: builder.build(),
            hook: Mutex::default(),
            writing: Default::default(),
        });
        let listener = block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let (address, served) = (listener.local_addr().unwrap(), shared.clone());
        let accept = async move {
            while let Ok((socket, _)) = listener.accept().await {
                socket.set_nodelay(true).ok();
                let shared = served.clone();
                let service = hyper::service::service_fn(move |request| shared.clone().answer(request));
                let connections = hyper_util::server::conn::auto::Builder::new(TokioExecutor::new());
                tokio::spawn(
                    async move { connections.serve_connection(TokioIo::new(socket), service).await },
                );
            }
        };
        Self {
            address,
            shared,
            task: block_on(async { Some(tokio::spawn(accept)) }).unwrap(),
            _folder: folder,
        }
    }

    pub fn endpoint(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn client(&self, bucket: &str) -> AmazonS3 {
        let builder = AmazonS3Builder::new().with_endpoint(self.endpoint()).with_allow_http(true);
        builder
            .with_bucket_name(bucket)
            .with_access_key_id(ACCESS_KEY)
            .with_secret_access_key(SECRET_KEY)
            .build()
            .unwrap()
    }

    pub fn intercept(&self, hook: impl Fn(&http::request::Parts) -> Fate + Send + Sync + 'static) {
        *self.shared.hook.lock() = Some(Arc::new(hook));
    }

    pub fn heal(&self) {
        *self.shared.hook.lock() = None;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Shared {
    async fn answer(self: Arc<Self>, request: Request<Incoming>) -> hyper::Result<Response<Body>> {
        let (head, body) = request.into_parts();
        let body = body.collect().await?.to_bytes();
        let hook = self.hook.lock().clone();
        let fate = hook.map_or(Fate::Served, |hook| tokio::task::block_in_place(|| hook(&head)));
        let failure = |status| {
            Response::builder().status(status).header("etag", "\"none\"").body(Body::empty()).unwrap()
        };
        if let Fate::Refused(status) = fate {
            return Ok(failure(status));
        }
        // A task of its own, so that a client that dies cannot leave an object half written.
        let serve = tokio::spawn(async move {
            let _turn = match head.method.is_safe() {
                true => (Some(self.writing.read().await), None),
                false => (None, Some(self.writing.write().await)),
            };
            self.service.call(Request::from_parts(head, body.into())).await.unwrap()
        });
        let response = serve.await.unwrap();
        Ok(if let Fate::ReplyLost(status) = fate { failure(status) } else { response })
    }
}
