//! The two S3 calls that `object_store` cannot make conditional: copying and deleting one state of an object.

use std::time::Duration;

use http::{Method, StatusCode};
use object_store::aws::{AmazonS3, AwsAuthorizer};
use object_store::client::{HttpClient, HttpRequestBody};
use object_store::path::Path;
use object_store::signer::Signer;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::base::{BoxedError, Result};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'/');

pub struct S3Client {
    pub name: String,
    pub region: String,
    pub objects: AmazonS3,
    pub client: HttpClient,
}

impl S3Client {
    /// False if `from` no longer has this ETag, or `to` exists.
    pub async fn copy_if(&self, from: &Path, tag: &str, to: &Path) -> Result<bool, BoxedError> {
        let source = format!("{}/{}", self.name, utf8_percent_encode(from.as_ref(), ESCAPED));
        let headers = [
            ("x-amz-copy-source", source.as_str()),
            ("x-amz-copy-source-if-match", tag),
            ("if-none-match", "*"),
        ];
        self.send(Method::PUT, to, &headers).await
    }

    /// False if the object no longer has this ETag.
    pub async fn delete_if(&self, path: &Path, tag: &str) -> Result<bool, BoxedError> {
        self.send(Method::DELETE, path, &[("if-match", tag)]).await
    }

    async fn send(&self, method: Method, path: &Path, headers: &[(&str, &str)]) -> Result<bool, BoxedError> {
        // A signed URL is the one public way to an object's address, whatever the endpoint's style.
        let mut url = self.objects.signed_url(method.clone(), path, Duration::from_secs(1)).await?;
        url.set_query(None);
        let credential = self.objects.credentials().get_credential().await?;
        let mut headers = headers.to_vec();
        loop {
            let request =
                http::Request::builder().method(&method).uri(url.as_str()).header("content-length", "0");
            let request =
                headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
            let mut request = request.body(HttpRequestBody::empty())?;
            AwsAuthorizer::new(&credential, "s3", &self.region).authorize(&mut request, None);
            let response = self.client.execute(request).await?;
            let status = response.status();
            let body = String::from_utf8_lossy(&response.into_body().bytes().await?).into_owned();
            match status {
                StatusCode::PRECONDITION_FAILED | StatusCode::NOT_FOUND | StatusCode::CONFLICT => {
                    return Ok(false);
                }
                // Older servers refuse conditional headers, so retry without them. The caller's check just
                // before has to be enough.
                StatusCode::NOT_IMPLEMENTED
                    if headers.pop_if(|(name, _)| name.starts_with("if-")).is_some() => {}
                // A long copy reports its failure in the body of a 200.
                _ if status.is_success() && !body.contains("<Error>") => return Ok(true),
                _ => return Err(format!("{status}: {body}").into()),
            }
        }
    }
}
