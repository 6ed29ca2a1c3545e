//! The S3 calls that `object_store` lacks: copying and deleting one state of an object, and deleting a
//! folder's marker.

use std::time::{Duration, Instant};

use futures::future::{Either, select};
use http::{HeaderMap, Method, StatusCode};
use object_store::aws::{AmazonS3, AwsAuthorizer};
use object_store::client::{HttpClient, HttpRequestBody};
use object_store::path::Path;
use object_store::signer::Signer;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use url::Url;

use crate::base::{BoxedError, Result, backoff};
use crate::storage::backend::FOLDER_MARKER_SUFFIX;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'/');

/// How often a failed request is sent again, and for how long. Short, so that a command reports an outage
/// soon. The worker goes on retrying above this.
pub const MOST_RETRIES: usize = 7;
pub const RETRY_TIME: Duration = Duration::from_secs(20);

/// While a copy runs, the server is asked this often whether it is still there.
const PROBE_EVERY: Duration = Duration::from_secs(10);

/// The headers that say how an object is encrypted: the method, the KMS key, and whether a bucket key is used.
pub const ENCRYPTION_HEADERS: [&str; 3] = [
    "x-amz-server-side-encryption",
    "x-amz-server-side-encryption-aws-kms-key-id",
    "x-amz-server-side-encryption-bucket-key-enabled",
];

type Headers = Vec<(&'static str, String)>;

pub struct S3Client {
    pub name: String,
    pub region: String,
    pub objects: AmazonS3,
    pub client: HttpClient,
    /// Without the usual timeout, which the copy of a large object outlasts.
    pub patient_client: HttpClient,
    /// The encryption that the settings ask for.
    pub encryption: Headers,
}

struct Reply {
    status: StatusCode,
    headers: HeaderMap,
    body: String,
}

impl Reply {
    /// A long copy reports its failure in the body of a 200.
    fn is_success(&self) -> bool {
        self.status.is_success() && !self.body.contains("<Error>")
    }

    fn is_worth_a_retry(&self) -> bool {
        let is_passing = matches!(
            self.status,
            StatusCode::OK
                | StatusCode::TOO_MANY_REQUESTS
                | StatusCode::REQUEST_TIMEOUT
                | StatusCode::CONFLICT
        );
        !self.is_success()
            && self.status != StatusCode::NOT_IMPLEMENTED
            && (is_passing || self.status.is_server_error())
    }

    /// Whether the request's conditions held.
    fn outcome(self) -> Result<bool, BoxedError> {
        match self.status {
            StatusCode::PRECONDITION_FAILED | StatusCode::NOT_FOUND => Ok(false),
            _ if self.is_success() => Ok(true),
            status => Err(format!("{status}: {}", self.body).into()),
        }
    }
}

impl S3Client {
    /// False if `from` no longer has this ETag, or `to` exists.
    pub async fn copy_if(&self, from: &Path, tag: &str, to: &Path) -> Result<bool, BoxedError> {
        let (from_url, to_url) = (self.url_of(from).await?, self.url_of(to).await?);
        let look = || self.send(&self.client, Method::HEAD, &from_url, Vec::new());
        // A copy gets the bucket's default encryption, and not its source's, unless it is told otherwise.
        let inherited =
            if self.encryption.is_empty() { kms_headers(&look().await?.headers) } else { Vec::new() };
        let copy = |inherited: &[(&'static str, String)]| {
            let own = [
                (
                    "x-amz-copy-source",
                    format!("{}/{}", self.name, utf8_percent_encode(from.as_ref(), ESCAPED)),
                ),
                ("x-amz-copy-source-if-match", tag.to_owned()),
                ("if-none-match", "*".to_owned()),
            ];
            self.send(
                &self.patient_client,
                Method::PUT,
                &to_url,
                [&self.encryption, inherited, &own].concat(),
            )
        };
        let copying = async {
            match copy(&inherited).await? {
                // The key may be the sender's, which annals can decrypt with and no more.
                reply if reply.status == StatusCode::FORBIDDEN && !inherited.is_empty() => {
                    copy(&[]).await?.outcome()
                }
                reply => reply.outcome(),
            }
        };
        let probing = async {
            loop {
                tokio::time::sleep(PROBE_EVERY).await;
                look().await?;
            }
        };
        let (Either::Left((outcome, _)) | Either::Right((outcome, _))) =
            select(std::pin::pin!(copying), std::pin::pin!(probing)).await;
        outcome
    }

    /// False if the object no longer has this ETag.
    pub async fn delete_if(&self, path: &Path, tag: &str) -> Result<bool, BoxedError> {
        self.send(&self.client, Method::DELETE, &self.url_of(path).await?, vec![("if-match", tag.to_owned())])
            .await?
            .outcome()
    }

    /// The console and S3A mark a folder `a` with an object `a/`, and EMR and Glue with `a_$folder$`.
    pub async fn delete_markers(&self, folder: &Path) -> Result<(), BoxedError> {
        let folder = self.url_of(folder).await?;
        for suffix in ["/", FOLDER_MARKER_SUFFIX] {
            let marker = format!("{folder}{}", utf8_percent_encode(suffix, ESCAPED)).parse()?;
            self.send(&self.client, Method::DELETE, &marker, Vec::new()).await?.outcome()?;
        }
        Ok(())
    }

    /// A signed URL is the one public way to an object's address, whatever the endpoint's style.
    async fn url_of(&self, path: &Path) -> Result<Url, BoxedError> {
        let mut url = self.objects.signed_url(Method::GET, path, Duration::from_secs(1)).await?;
        url.set_query(None);
        Ok(url)
    }

    async fn send(
        &self,
        client: &HttpClient,
        method: Method,
        url: &Url,
        mut headers: Headers,
    ) -> Result<Reply, BoxedError> {
        let (started, mut tries) = (Instant::now(), 0);
        loop {
            let reply = self.send_once(client, &method, url, &headers).await;
            tries += 1;
            match &reply {
                // Older servers refuse conditional headers. The caller's check just before has to be enough.
                Ok(reply)
                    if reply.status == StatusCode::NOT_IMPLEMENTED
                        && headers.pop_if(|(name, _)| name.starts_with("if-")).is_some() =>
                {
                    continue;
                }
                Ok(answered) if !answered.is_worth_a_retry() => return reply,
                _ if tries > MOST_RETRIES || started.elapsed() > RETRY_TIME => return reply,
                _ => tracing::debug!("{method} {url} failed, and is sent again"),
            }
            tokio::time::sleep(backoff::pause_after(tries as u32 + 2)).await;
        }
    }

    async fn send_once(
        &self,
        client: &HttpClient,
        method: &Method,
        url: &Url,
        headers: &Headers,
    ) -> Result<Reply, BoxedError> {
        let credential = self.objects.credentials().get_credential().await?;
        let request = http::Request::builder().method(method).uri(url.as_str()).header("content-length", "0");
        let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, value));
        let mut request = request.body(HttpRequestBody::empty())?;
        AwsAuthorizer::new(&credential, "s3", &self.region).authorize(&mut request, None);
        let (head, body) = client.execute(request).await?.into_parts();
        Ok(Reply {
            status: head.status,
            headers: head.headers,
            body: String::from_utf8_lossy(&body.bytes().await?).into_owned(),
        })
    }
}

/// The headers with which another object gets the KMS key of the one that has these.
fn kms_headers(object: &HeaderMap) -> Headers {
    let found = |name: &'static str| Some((name, object.get(name)?.to_str().ok()?.to_owned()));
    let has_key = object.contains_key(ENCRYPTION_HEADERS[1]);
    ENCRYPTION_HEADERS.into_iter().filter(|_| has_key).filter_map(found).collect()
}
