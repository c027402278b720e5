//! The JSON routes.

use axum::Router;
use axum::extract::Path;
use axum::extract::rejection::{BytesRejection, PathRejection};
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, post, put};
use bytes::Bytes;
use http::StatusCode;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::visit::Visit;
use super::workstation::Workstation;
use crate::commands::auth::{Edit, Status, Summary};
use crate::commands::restart;
use crate::model::{Checked, CredentialSource, Problem, Provider, Secret, ServiceName, VariableName};
use crate::web::reply::{self, Reply};

const MASK: &str = "********";

struct Error(StatusCode, Problem);

type Answer = Result<Reply, Error>;
type Name = Result<Path<String>, PathRejection>;
type Content = Result<Bytes, BytesRejection>;

impl From<Problem> for Error {
    fn from(problem: Problem) -> Self {
        Self(StatusCode::BAD_REQUEST, problem)
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        reply::json(self.0, &self.1).into_response()
    }
}

pub fn routes() -> Router {
    Router::new()
        .route("/workstation", get(workstation))
        .route("/auth/status", get(auth_status))
        .route("/auth/{provider}/login", post(log_in))
        .route("/auth/{provider}", delete(revoke))
        .route("/credential-settings", get(source).put(choose_source))
        .route("/variables", get(variables))
        .route("/variables/{name}", put(set_variable).delete(unset_variable))
        .route("/servers/{service}/restart", post(restart_server))
}

fn text_of(name: Name) -> String {
    name.map(|Path(name)| name).unwrap_or_default()
}

fn not_found(problem: Problem) -> Error {
    Error(StatusCode::NOT_FOUND, problem)
}

/// The parser's own message would quote the body, which may be a secret.
fn parse<T: DeserializeOwned>(content: Content, form: &str) -> Result<T, Error> {
    let remedy = format!("send {form}");
    let content = content.map_err(|rejection| {
        Error(rejection.status(), Problem::new("the body is over 256 KB, or broke off", &remedy))
    })?;
    let json = if content.is_empty() { &b"{}"[..] } else { &content };
    Ok(serde_json::from_slice(json)
        .map_err(|_| Problem::new("the body is not the JSON that this route takes", remedy))?)
}

async fn show(visit: &Visit, part: fn(Summary) -> Value) -> Answer {
    let summary = visit.work(|visit| Ok(Status::for_new_shell(&visit.owner.account)?.summary())).await;
    let summary = summary.map_err(|problem| Error(StatusCode::INTERNAL_SERVER_ERROR, problem))?;
    Ok(reply::json(StatusCode::OK, &part(summary)))
}

async fn edit(visit: &Visit, edit: Edit) -> Answer {
    Ok(reply::json(StatusCode::OK, &json!({"message": visit.edit(edit).await?})))
}

async fn workstation(visit: Visit) -> Answer {
    let found = visit.work(|visit| Ok(Workstation::observe(&visit.profile, &visit.owner.account.dir))).await?;
    Ok(reply::json(StatusCode::OK, &found))
}

async fn auth_status(visit: Visit) -> Answer {
    show(&visit, |summary| json!(summary)).await
}

async fn log_in(visit: Visit, name: Name, content: Content) -> Answer {
    #[derive(Deserialize)]
    struct Login {
        token: Option<Secret>,
    }
    let (provider, kind) = Provider::named(&text_of(name)).map_err(not_found)?;
    let Login { token } = parse(content, r#"{"token": "…"}"#)?;
    edit(&visit, Edit::pasted(provider, kind, &token.unwrap_or_default())?).await
}

async fn revoke(visit: Visit, name: Name) -> Answer {
    edit(&visit, Edit::Revoke(Provider::named(&text_of(name)).map_err(not_found)?.0)).await
}

async fn source(visit: Visit) -> Answer {
    show(&visit, |summary| json!({"source": summary.source})).await
}

async fn choose_source(visit: Visit, content: Content) -> Answer {
    #[derive(Deserialize)]
    struct Settings {
        source: CredentialSource,
    }
    let Settings { source } = parse(content, r#"{"source": "shared"} or {"source": "local"}"#)?;
    let message = visit.edit(Edit::Source(source)).await?;
    Ok(reply::json(StatusCode::OK, &json!({"source": source, "message": message})))
}

async fn variables(visit: Visit) -> Answer {
    show(&visit, |summary| {
        let rows = summary.variables.iter();
        let masked = rows.map(|row| json!({"name": row.name, "value": MASK, "source": row.source, "notes": row.notes}));
        json!({"variables": masked.collect::<Vec<_>>()})
    })
    .await
}

async fn set_variable(visit: Visit, name: Name, content: Content) -> Answer {
    #[derive(Deserialize)]
    struct Variable {
        value: Secret,
    }
    let Variable { value } = parse(content, r#"{"value": "…"}"#)?;
    edit(&visit, Edit::variable(&text_of(name), &value)?).await
}

async fn unset_variable(visit: Visit, name: Name) -> Answer {
    edit(&visit, Edit::Unset(VariableName::parse(&text_of(name))?)).await
}

async fn restart_server(visit: Visit, name: Name) -> Answer {
    let service = ServiceName::parse(&text_of(name)).map_err(not_found)?;
    if !visit.profile.servers.contains_key(&service) {
        return Err(not_found(restart::not_theirs(&service)));
    }
    let message = visit.work(move |_| restart::ask(&service)).await;
    let message = message.map_err(|problem| Error(StatusCode::CONFLICT, problem))?;
    Ok(reply::json(StatusCode::OK, &json!({"message": message})))
}
