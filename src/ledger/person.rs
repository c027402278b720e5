//! A person: every name that they have had, and all that was ever made for or granted to them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::offboarding::Offboarding;
use super::record::{Record, Subordinates};
use super::relocation::Relocation;
use crate::model::Runtime;
use crate::model::{Digest, Email, Gid, KubeUser, Login, Namespace, Port, Problem, ServiceName, Tier, Uid, UserName};

/// Names and numbers change only through the methods here, which keep the old value in `former`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Person {
    #[serde(skip_serializing_if = "Option::is_none")]
    identity: Option<Identity>,
    /// `None` if they work on other hosts, or their account here is destroyed.
    #[serde(skip_serializing_if = "Option::is_none")]
    account: Option<Record>,
    /// The account in their pod, whichever host manages that.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod: Option<Box<Record>>,
    /// The last one, finished or not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub relocation: Option<Box<Relocation>>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    ports: BTreeMap<ServiceName, Port>,
    #[serde(skip_serializing_if = "Former::is_empty")]
    former: Box<Former>,
    /// Every shared credential that they have ever been given here.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub held_credentials: BTreeSet<String>,
    /// The `k8s_users` entries that were taken from them, by key.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub saved_entries: BTreeMap<String, Value>,
    /// How their `k8s_users` entry contradicted the roster when it was last read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mismatch: Option<Problem>,
    /// A digest of the policy that Vault was last seen to hold for them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub policy: Option<Digest>,
}

/// Who they were to the shared services, when the roster last listed them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    pub login: Login,
    pub tier: Tier,
    /// Unknown for an account that only had a route.
    pub k8s_user: Option<KubeUser>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub email: Option<Email>,
    /// The address came from a service, or has since left the roster, so it proves nothing.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_email_derived: bool,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub namespaces: BTreeSet<Namespace>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Former {
    /// What their present account was called, oldest first. Nobody else may have these.
    pub names: Vec<UserName>,
    /// What a destroyed account of theirs was called.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub freed_names: BTreeSet<UserName>,
    pub logins: BTreeSet<Login>,
    pub k8s_users: BTreeSet<KubeUser>,
    pub emails: BTreeSet<Email>,
    pub namespaces: BTreeSet<Namespace>,
    pub uids: BTreeSet<Uid>,
    pub gids: BTreeSet<Gid>,
    pub homes: BTreeSet<PathBuf>,
    pub subordinates: Subordinates,
    pub ports: BTreeSet<Port>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub had_pod: bool,
}

impl Former {
    fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// What a roster entry says about who it is.
#[derive(Clone, Copy, Debug)]
pub struct Claim<'a> {
    pub login: &'a Login,
    /// The roster's own `email`. One that a service gave proves nothing, since people can edit theirs.
    pub email: Option<&'a Email>,
    pub formerly: Option<&'a Login>,
    pub may_gain_domain: bool,
}

impl<'a> Claim<'a> {
    pub fn of(login: &'a Login) -> Self {
        Self { login, email: None, formerly: None, may_gain_domain: true }
    }

    /// Against someone whose account is gone. A company gives an address to the next Alex too, and `alex@partner` is
    /// not the `alex` who left.
    pub fn for_new_account(self) -> Self {
        Self { email: None, may_gain_domain: false, ..self }
    }

    /// Against the holder of another account, who may have been given the login that an old `formerly` names.
    pub fn by_login_alone(self) -> Self {
        Self { formerly: None, ..self.for_new_account() }
    }
}

impl Identity {
    /// All that a map or an account's comment tells.
    pub fn of_login(login: Login, tier: Tier) -> Self {
        Self { login, tier, k8s_user: None, email: None, is_email_derived: false, namespaces: BTreeSet::new() }
    }

    pub fn claim(&self) -> Claim<'_> {
        Claim { email: self.listed_email(), ..Claim::of(&self.login) }
    }

    fn listed_email(&self) -> Option<&Email> {
        self.email.as_ref().filter(|_| !self.is_email_derived)
    }

    /// Whether `claim` is the same person. Nothing else decides that.
    pub fn is(&self, claim: Claim<'_>) -> bool {
        let has_gained_domain = |login: &Login| claim.may_gain_domain && login.local_part() == &*self.login;
        let is_their_login = |login: &Login| *login == self.login || has_gained_domain(login);
        let has_their_address =
            claim.email.zip(self.listed_email()).is_some_and(|(new, old)| new.eq_ignore_ascii_case(old));
        is_their_login(claim.login) || has_their_address || claim.formerly.is_some_and(is_their_login)
    }
}

impl Person {
    pub fn identity(&self) -> Option<&Identity> {
        self.identity.as_ref()
    }

    pub fn is_known_as(&self, claim: Claim<'_>) -> bool {
        self.identity.as_ref().is_some_and(|identity| identity.is(claim))
    }

    /// Whether something that another host, or an earlier run, noted as `owner`'s is theirs.
    pub fn has_been(&self, owner: &Identity) -> bool {
        self.logins().any(|login| owner.is(Claim::of(login)))
    }

    pub fn account(&self) -> Option<&Record> {
        self.account.as_ref()
    }

    pub fn account_mut(&mut self) -> Option<&mut Record> {
        self.account.as_mut()
    }

    /// Their account here, or else the one in their pod.
    pub fn workstation(&self) -> Option<&Record> {
        self.account.as_ref().or(self.pod.as_deref())
    }

    pub fn workstation_mut(&mut self) -> Option<&mut Record> {
        self.account.as_mut().or(self.pod.as_deref_mut())
    }

    pub fn set_workstation(&mut self, record: Record) {
        match record.runtime() {
            Runtime::Host => self.set_account(record),
            Runtime::Pod => self.pod = Some(Box::new(record)),
        }
    }

    pub fn offboarding(&self) -> Option<&Offboarding> {
        self.workstation()?.offboarding.as_ref()
    }

    pub fn close_pod(&mut self) {
        self.former.had_pod |= self.pod.take().is_some();
    }

    pub fn ports(&self) -> &BTreeMap<ServiceName, Port> {
        &self.ports
    }

    pub fn former(&self) -> &Former {
        &self.former
    }

    /// The name under which their shelf and their rollback record lie, whatever they are called now.
    pub fn first_name<'a>(&'a self, name: &'a UserName) -> &'a UserName {
        self.former.names.first().unwrap_or(name)
    }

    /// `name`, and then their former account names.
    pub fn names<'a>(&'a self, name: &'a UserName) -> impl Iterator<Item = &'a UserName> + Clone {
        std::iter::once(name).chain(self.former.names.iter().filter(move |former| *former != name))
    }

    pub fn logins(&self) -> impl Iterator<Item = &Login> {
        self.identity.iter().map(|identity| &identity.login).chain(&self.former.logins)
    }

    pub fn k8s_users(&self) -> impl Iterator<Item = &KubeUser> {
        self.identity.iter().flat_map(|identity| &identity.k8s_user).chain(&self.former.k8s_users)
    }

    pub fn emails(&self) -> impl Iterator<Item = &Email> {
        self.identity.iter().flat_map(|identity| &identity.email).chain(&self.former.emails)
    }

    pub fn has_had_address(&self, address: &str) -> bool {
        self.emails().any(|email| email.eq_ignore_ascii_case(address))
    }

    pub fn namespaces(&self) -> impl Iterator<Item = &Namespace> {
        self.identity.iter().flat_map(|identity| &identity.namespaces).chain(&self.former.namespaces)
    }

    pub fn uids(&self) -> impl Iterator<Item = Uid> {
        self.account.iter().map(|record| record.uid).chain(self.former.uids.iter().copied())
    }

    pub fn gids(&self) -> impl Iterator<Item = Gid> {
        self.account.iter().map(|record| record.gid).chain(self.former.gids.iter().copied())
    }

    pub fn all_subordinates(&self) -> impl Iterator<Item = &Subordinates> {
        self.account.iter().map(|record| &record.subordinates).chain([&self.former.subordinates])
    }

    pub fn all_ports(&self) -> impl Iterator<Item = Port> {
        self.ports.values().chain(&self.former.ports).copied()
    }

    /// A key or an address that is not known now stays as it was.
    pub fn set_identity(&mut self, mut new: Identity) {
        if let Some(old) = self.identity.take() {
            new.k8s_user = new.k8s_user.or_else(|| old.k8s_user.clone());
            if new.email.is_none() && old.email.is_some() {
                (new.email, new.is_email_derived) = (old.email.clone(), true);
            }
            if old != new {
                self.remember(&old);
            }
        }
        self.identity = Some(new);
        self.tidy();
    }

    fn remember(&mut self, old: &Identity) {
        self.former.logins.insert(old.login.clone());
        self.former.k8s_users.extend(old.k8s_user.clone());
        self.former.emails.extend(old.email.clone());
        self.former.namespaces.extend(old.namespaces.iter().cloned());
    }

    /// What they have now is not also listed as former.
    fn tidy(&mut self) {
        let former = &mut self.former;
        if let Some(identity) = &self.identity {
            former.logins.remove(&identity.login);
            former.k8s_users.retain(|key| Some(key) != identity.k8s_user.as_ref());
            former.emails.retain(|email| Some(email) != identity.email.as_ref());
            former.namespaces.retain(|namespace| !identity.namespaces.contains(namespace));
        }
        if let Some(record) = &self.account {
            former.uids.remove(&record.uid);
            former.gids.remove(&record.gid);
            former.homes.remove(&record.home);
            former.subordinates.uids.retain(|range| !record.subordinates.uids.contains(range));
            former.subordinates.gids.retain(|range| !record.subordinates.gids.contains(range));
        }
        former.ports.retain(|port| !self.ports.values().any(|held| held == port));
    }

    pub fn set_account(&mut self, record: Record) {
        if let Some(old) = self.account.replace(record) {
            self.remember_account(&old);
        }
        self.tidy();
    }

    fn remember_account(&mut self, old: &Record) {
        self.former.uids.insert(old.uid);
        self.former.gids.insert(old.gid);
        self.former.homes.insert(old.home.clone());
        self.former.subordinates.include(&old.subordinates);
    }

    /// Their account is gone. Its numbers and ports stay theirs.
    pub fn close_account(&mut self) {
        if let Some(old) = self.account.take() {
            self.remember_account(&old);
        }
        self.former.freed_names.extend(std::mem::take(&mut self.former.names));
        self.former.ports.extend(std::mem::take(&mut self.ports).into_values());
    }

    /// For an account that was planned and never made.
    pub fn cancel_account(&mut self) {
        self.account = None;
    }

    pub fn set_port(&mut self, service: &ServiceName, port: Port) {
        if self.ports.get(service) != Some(&port) {
            self.former.ports.extend(self.ports.insert(service.clone(), port));
            self.tidy();
        }
    }

    pub fn add_former_name(&mut self, name: &UserName) {
        if !self.former.names.contains(name) {
            self.former.names.push(name.clone());
        }
    }

    pub(super) fn former_mut(&mut self) -> &mut Former {
        &mut self.former
    }

    /// Takes over what another record of the same person knows about the shared services.
    pub fn include_names(&mut self, other: &Self) {
        match (&self.identity, &other.identity) {
            (None, identity) => self.identity.clone_from(identity),
            (Some(_), Some(old)) => self.remember(old),
            (Some(_), None) => {}
        }
        self.former.logins.extend(other.former.logins.iter().cloned());
        self.former.k8s_users.extend(other.former.k8s_users.iter().cloned());
        self.former.emails.extend(other.former.emails.iter().cloned());
        self.former.namespaces.extend(other.former.namespaces.iter().cloned());
        for (key, entry) in &other.saved_entries {
            self.saved_entries.entry(key.clone()).or_insert_with(|| entry.clone());
        }
        self.tidy();
    }

    /// Takes over all of another record of the same person, as their past.
    pub fn include(&mut self, mut other: Self) {
        other.close_account();
        other.close_pod();
        self.include_names(&other);
        self.former.had_pod |= other.former.had_pod;
        self.former.freed_names.append(&mut other.former.freed_names);
        self.held_credentials.append(&mut other.held_credentials);
        self.former.uids.append(&mut other.former.uids);
        self.former.gids.append(&mut other.former.gids);
        self.former.homes.append(&mut other.former.homes);
        self.former.subordinates.include(&other.former.subordinates);
        self.former.ports.append(&mut other.former.ports);
        self.tidy();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Checked;

    fn identity(login: &str, key: Option<&str>, email: Option<&str>) -> Identity {
        Identity {
            k8s_user: key.map(|key| KubeUser::parse(key).unwrap()),
            email: email.map(|email| Email::parse(email).unwrap()),
            ..Identity::of_login(Login::parse(login).unwrap(), Tier::PowerUser)
        }
    }

    #[test]
    fn a_new_login_is_the_same_person_only_by_a_domain_an_address_or_formerly() {
        for (known, login, email, formerly, is_same) in [
            ("alex", "alex", None, None, true),
            ("alex", "alex@corp.example", None, None, true),
            ("alex@corp.example", "alex", None, None, false),
            ("alex@corp.example", "alex@other.example", None, None, false),
            ("alex", "sam", Some("Alex@example.com"), None, true),
            ("alex", "sam", Some("sam@example.com"), None, false),
            ("alex", "sam", None, Some("alex"), true),
            ("alex", "sam", None, Some("kim"), false),
            ("alex@corp.example", "sam", None, Some("alex"), false),
        ] {
            let (new, formerly) = (identity(login, None, email), formerly.map(|login| Login::parse(login).unwrap()));
            let claim = Claim { formerly: formerly.as_ref(), ..new.claim() };
            assert_eq!(identity(known, None, Some("alex@example.com")).is(claim), is_same, "{known} and {claim:?}");
        }
    }

    #[test]
    fn only_the_same_login_links_two_accounts_and_only_a_listed_address_proves_anything() {
        let (known, old_login) = (identity("alex", None, Some("alex@example.com")), Login::parse("alex").unwrap());
        let other = identity("alex@partner.example", None, Some("alex@example.com"));
        let claim = Claim { formerly: Some(&old_login), ..other.claim() };
        assert!(known.is(claim.for_new_account()) && !known.is(other.claim().for_new_account()));
        assert!(!known.is(claim.by_login_alone()) && known.is(known.claim().by_login_alone()));

        let mut person = Person::default();
        person.set_identity(known);
        person.set_identity(identity("alex", None, None));
        assert!(!person.is_known_as(identity("sam", None, Some("alex@example.com")).claim()));
    }

    #[test]
    fn no_name_is_ever_overwritten() {
        let mut person = Person::default();
        person.set_identity(identity("a", Some("k1"), Some("a@example.com")));
        person.set_identity(identity("b", Some("k2"), None));
        person.set_identity(identity("a", None, Some("c@example.com")));

        assert_eq!(crate::model::listed(person.logins()), "a, b");
        assert_eq!(crate::model::listed(person.k8s_users()), "k2, k1");
        assert_eq!(crate::model::listed(person.emails()), "c@example.com, a@example.com");
    }
}
