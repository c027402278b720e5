use super::user::User;
use crate::model::{Account, Email, UserName};

/// A roster user whose account exists or is about to. Everything after the account is planned for members only.
#[derive(Clone, Debug)]
pub struct Member<'a> {
    pub user: &'a User,
    pub account: Account,
    pub home: HomeStage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HomeStage {
    /// This run makes it, so all in it is ours.
    New,
    /// A run that was cut short began it.
    HalfMade,
    Existing,
}

impl Member<'_> {
    pub fn name(&self) -> &UserName {
        &self.account.name
    }
}

/// A roster user as the shared services know them, on whichever host they are.
#[derive(Clone, Debug)]
pub struct Grantee<'a> {
    pub name: &'a UserName,
    pub user: &'a User,
    /// The OIDC subject, if any source gave one.
    pub email: Option<Email>,
}
