//! A cloud's server on loopback, with a hook that makes requests fail.
//!
//! S3 is `s3s-fs`, which checks signatures. Google's is that too, behind [`google`]. Azure's is Azurite.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::{Request, Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use object_store::ObjectStore;
use object_store::aws::AmazonS3Builder;
use parking_lot::Mutex;
use s3s::Body;
use s3s::auth::SimpleAuth;
use s3s::service::{S3Service, S3ServiceBuilder};

use super::{Backend, azure, block_on, google};

/// That of S3 and of Google. All of Azure's servers share one Azurite, and each has a container of its own.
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
    backend: Backend,
    service: S3Service,
    hook: Mutex<Option<Hook>>,
    /// `s3s-fs` checks a condition and then writes, which S3 does in one step.
    writing: tokio::sync::RwLock<()>,
}

pub struct Server {
    bucket: String,
    address: SocketAddr,
    shared: Arc<Shared>,
    task: tokio::task::JoinHandle<()>,
    _folder: tempfile::TempDir,
}

impl Server {
    /// Starts with one empty bucket.
    pub fn start(backend: Backend) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::create_dir(folder.path().join(BUCKET)).unwrap();
        let mut builder = S3ServiceBuilder::new(s3s_fs::FileSystem::new(folder.path()).unwrap());
        if backend == Backend::S3 {
            builder.set_auth(SimpleAuth::from_single(ACCESS_KEY, SECRET_KEY));
        }
        let bucket = if backend == Backend::Azure { azure::new_container() } else { BUCKET.to_owned() };
        let shared = Arc::new(Shared {
            backend,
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
                let connections = hyper::server::conn::http1::Builder::new();
                tokio::spawn(connections.serve_connection(TokioIo::new(socket), service));
            }
        };
        Self {
            bucket,
            address,
            shared,
            task: block_on(async { Some(tokio::spawn(accept)) }).unwrap(),
            _folder: folder,
        }
    }

    pub fn endpoint(&self) -> String {
        format!("http://{}", self.address)
    }

    /// That of its bucket.
    pub fn url(&self) -> String {
        let scheme = match self.shared.backend {
            Backend::Azure => "az",
            Backend::Google => "gs",
            Backend::Disk | Backend::S3 => "s3",
        };
        format!("{scheme}://{}", self.bucket)
    }

    /// The variables that hold its credentials.
    pub fn credentials(&self) -> Vec<(&'static str, String)> {
        match self.shared.backend {
            Backend::Azure => {
                vec![
                    ("AZURE_STORAGE_ACCOUNT_NAME", azure::ACCOUNT.into()),
                    ("AZURE_STORAGE_ACCOUNT_KEY", azure::KEY.into()),
                ]
            }
            Backend::Google => vec![("GOOGLE_SERVICE_ACCOUNT_KEY", google::service_account())],
            Backend::Disk | Backend::S3 => {
                vec![("AWS_ACCESS_KEY_ID", ACCESS_KEY.into()), ("AWS_SECRET_ACCESS_KEY", SECRET_KEY.into())]
            }
        }
    }

    pub fn client(&self) -> Arc<dyn ObjectStore> {
        let s3 = || {
            let builder = AmazonS3Builder::new().with_endpoint(self.endpoint()).with_allow_http(true);
            builder
                .with_bucket_name(BUCKET)
                .with_access_key_id(ACCESS_KEY)
                .with_secret_access_key(SECRET_KEY)
                .build()
        };
        match self.shared.backend {
            Backend::Azure => Arc::new(azure::client(&self.endpoint(), &self.bucket)),
            Backend::Google => Arc::new(google::client(&self.endpoint(), &self.bucket)),
            Backend::Disk | Backend::S3 => Arc::new(s3().unwrap()),
        }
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
            let request: Request<Bytes> = Request::from_parts(head, body);
            match self.backend {
                Backend::Azure => azure::forward(request).await,
                Backend::Google => google::answer(request, &self.service).await,
                Backend::Disk | Backend::S3 => self.service.call(request.map(Body::from)).await.unwrap(),
            }
        });
        let response = serve.await.unwrap();
        Ok(if let Fate::ReplyLost(status) = fate { failure(status) } else { response })
    }
}
