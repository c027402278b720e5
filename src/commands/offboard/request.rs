use crate::ledger::Stage;
use crate::model::UserName;

#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    pub user: &'a UserName,
    pub stage: Stage,
    pub confirm: Option<&'a str>,
    pub hold: bool,
    pub end_sessions: bool,
}
