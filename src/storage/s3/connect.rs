//! Connects to S3, asking no metadata service unless told to.

use std::sync::Arc;
use std::time::Duration;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey, S3ConditionalPut};
use object_store::client::{HttpClient, HttpConnector, ReqwestConnector};
use object_store::{BackoffConfig, ClientConfigKey, ClientOptions, RetryConfig};
use parking_lot::Mutex;

use super::client::{ENCRYPTION_HEADERS, MOST_RETRIES, RETRY_TIME, S3Client};
use super::transport::Transport;
use crate::base::{Error, Result};
use crate::storage::secrets::redact;

/// The longest that a copy within the server may take.
const COPY_TIME: Duration = Duration::from_secs(3600);

const RETRIES: RetryConfig = RetryConfig {
    backoff: BackoffConfig {
        init_backoff: Duration::from_millis(100),
        max_backoff: Duration::from_secs(4),
        base: 2.0,
    },
    max_retries: MOST_RETRIES,
    retry_timeout: RETRY_TIME,
};

#[derive(Debug, Clone, Default)]
pub struct S3Settings {
    pub endpoint: Option<String>,
    pub region: Option<String>,
    pub instance_credentials: bool,
}

impl S3Settings {
    /// The problem never quotes the text, which may hold a password.
    pub fn check_endpoint(text: &str) -> Result<(), String> {
        match url::Url::parse(text) {
            Ok(url) if !url.username().is_empty() || url.password().is_some() => {
                Err("the endpoint holds credentials. Put them in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
                    .to_owned())
            }
            Ok(url)
                if matches!(url.scheme(), "http" | "https") && url.has_host() && url.query().is_none() =>
            {
                Ok(())
            }
            _ => Err("the endpoint must be a URL such as \"https://s3.example.com\"".to_owned()),
        }
    }

    pub fn connect(&self, bucket: &str) -> Result<S3Client> {
        let connector = KeepingConnector::default();
        let mut builder = from_variables()
            .with_http_connector(connector.clone())
            .with_bucket_name(bucket)
            .with_conditional_put(S3ConditionalPut::ETagMatch)
            .with_retry(RETRIES);
        let has = |key| builder.get_config_value(&key).is_some();
        let has_keys = has(AmazonS3ConfigKey::AccessKeyId) && has(AmazonS3ConfigKey::SecretAccessKey);
        if !has_keys && !self.instance_credentials {
            return Err(Error::config(format!(
                "there are no credentials for s3://{bucket}. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or \
                 `storage.instance_credentials = true` to use the machine's role or a web identity"
            )));
        }
        let from_environment = || {
            let keys = [AmazonS3ConfigKey::S3Endpoint, AmazonS3ConfigKey::Endpoint];
            keys.iter().find_map(|key| builder.get_config_value(key))
        };
        if let Some(endpoint) = self.endpoint.clone().or_else(from_environment) {
            Self::check_endpoint(&endpoint).map_err(Error::config)?;
            builder = builder
                .with_config(
                    AmazonS3ConfigKey::Client(ClientConfigKey::AllowHttp),
                    endpoint.starts_with("http:").to_string(),
                )
                .with_config(AmazonS3ConfigKey::S3Endpoint, endpoint.trim_end_matches('/'));
        }
        if let Some(region) = &self.region {
            builder = builder.with_region(region);
        }
        let region =
            builder.get_config_value(&AmazonS3ConfigKey::Region).unwrap_or_else(|| "us-east-1".into());
        let setting = |name: &str| builder.get_config_value(&name.parse().ok()?);
        let values =
            ["aws_server_side_encryption", "aws_sse_kms_key_id", "aws_sse_bucket_key_enabled"].map(setting);
        let encryption = ENCRYPTION_HEADERS
            .into_iter()
            .zip(values)
            .filter_map(|(name, value)| Some((name, value?)))
            .collect();
        let objects = builder.build().map_err(|error| {
            Error::config(format!("cannot use s3://{bucket}: {}", redact(&error.to_string())))
        })?;
        let [client, patient_client] =
            connector.0.lock().take().ok_or_else(|| Error::bug("the S3 client did not connect"))?;
        Ok(S3Client { name: bucket.to_owned(), region, objects, client, patient_client, encryption })
    }
}

/// Reads the `AWS_*` variables, skipping empty ones, which `object_store` would treat as set.
fn from_variables() -> AmazonS3Builder {
    let settings = std::env::vars_os().filter_map(|(name, value)| {
        let key = name.to_str().filter(|name| name.starts_with("AWS_"))?.to_ascii_lowercase().parse().ok()?;
        Some((key, value.into_string().ok().filter(|value| !value.is_empty())?))
    });
    settings.fold(AmazonS3Builder::new(), |builder, (key, value)| builder.with_config(key, value))
}

/// Keeps the last client that it made, which is the bucket's, and a patient twin of it, so that [`S3Client`] shares its settings.
#[derive(Debug, Clone, Default)]
struct KeepingConnector(Arc<Mutex<Option<[HttpClient; 2]>>>);

impl HttpConnector for KeepingConnector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let timeout = options
            .get_config_value(&ClientConfigKey::Timeout)
            .and_then(|text| humantime::parse_duration(&text).ok());
        let transport = Transport {
            client: ReqwestConnector::default().connect(options)?,
            timeout: timeout.unwrap_or(COPY_TIME),
        };
        let (client, patient) = (
            HttpClient::new(transport),
            ReqwestConnector::default().connect(&options.clone().with_timeout(COPY_TIME))?,
        );
        *self.0.lock() = Some([client.clone(), patient]);
        Ok(client)
    }
}
