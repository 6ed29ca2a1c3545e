//! The page's routes and headers. Every request passes the access check.

use axum::Router;
use axum::extract::{Request, State};
use axum::http::{HeaderValue, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use axum::routing::get;

use super::access::Content;
use super::api;
use super::state::PageState;

/// Nothing is loaded from elsewhere, and nothing inline runs.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

const SCRIPT: &str = "text/javascript; charset=utf-8";

const FILES: [(&str, &str, &str); 11] = [
    ("/", "text/html; charset=utf-8", include_str!("web/index.html")),
    ("/page.css", "text/css; charset=utf-8", include_str!("web/page.css")),
    ("/page.js", SCRIPT, include_str!("web/page.js")),
    ("/answers.js", SCRIPT, include_str!("web/answers.js")),
    ("/columns.js", SCRIPT, include_str!("web/columns.js")),
    ("/redraw.js", SCRIPT, include_str!("web/redraw.js")),
    ("/dom.js", SCRIPT, include_str!("web/dom.js")),
    ("/overview.js", SCRIPT, include_str!("web/overview.js")),
    ("/table.js", SCRIPT, include_str!("web/table.js")),
    ("/timeline.js", SCRIPT, include_str!("web/timeline.js")),
    ("/versions.js", SCRIPT, include_str!("web/versions.js")),
];

pub fn routes(site: PageState) -> Router {
    let files = FILES.into_iter().fold(Router::new(), |routes, (path, kind, text)| {
        routes.route(path, get(async move || ([(header::CONTENT_TYPE, kind)], text)))
    });
    let guarded = |routes: Router<PageState>, content| {
        routes.route_layer(from_fn_with_state((site.clone(), content), guard))
    };
    guarded(files, Content::Code)
        .merge(guarded(api::routes_of_figures(), Content::Figures))
        .merge(guarded(api::routes_of_cells(), Content::Cells))
        .with_state(site)
}

async fn guard(
    State((site, content)): State<(PageState, Content)>,
    request: Request,
    next: Next,
) -> Response {
    let token = site.catalog.read().config.service.token.clone();
    let token = token.as_ref().map(|token| token.0.as_str());
    let mut response = match site.access.refusal(request.headers(), content, token) {
        Some(refusal) => refusal,
        None => next.run(request).await,
    };
    let headers = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
        (header::REFERRER_POLICY, "no-referrer"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
