//! `creds`: root's side of the credential store.

mod list;

use std::path::Path;

use jiff::Timestamp;

use super::{Invocation, Outcome, refusal, require_root, secret_input};
use crate::engine::credentials::store::Store;
use crate::engine::credentials::{private, resolve};
use crate::engine::{self, Context};
use crate::gated::Procedure;
use crate::model::{
    Change, Credential, CredentialName, Effect, Finding, Kind, Owner, Problem, Secret, Topic, UserName, listed,
};
use crate::report::count;
use crate::roster::Reference;
use crate::secrets::backup::{self, Item};
use crate::secrets::{Bundle, Contents, import};
use crate::sys::text;

const SHORTEST_PASSPHRASE: usize = 12;

#[derive(Debug)]
pub enum Request<'a> {
    Set {
        name: &'a CredentialName,
        user: Option<&'a UserName>,
        kind: Option<Kind>,
        description: Option<&'a str>,
        expires: Option<Timestamp>,
    },
    List,
    Remove {
        name: &'a str,
        user: Option<&'a UserName>,
    },
    RotateKey,
    Backup(&'a Path),
    Restore {
        file: &'a Path,
        overwrite: bool,
    },
    Import {
        file: &'a Path,
        overwrite: bool,
    },
}

struct StoreEditor<'a> {
    context: &'a Context,
    store: &'a Store<'a>,
    contents: &'a Contents,
    procedure: Procedure<'a>,
}

fn owner_of(user: Option<&UserName>) -> Owner {
    user.cloned().map_or(Owner::Shared, Owner::User)
}

pub fn run(invocation: &Invocation, request: &Request<'_>) -> Outcome {
    require_root()?;
    let refuse = refusal(Topic::CREDENTIALS);
    // Nobody is kept waiting at a prompt while the lock is held.
    let secret = match request {
        Request::Set { .. } => secret_input::read("Value: "),
        Request::Backup(_) => new_passphrase(),
        Request::Restore { .. } => secret_input::read("Passphrase: "),
        _ => Ok(Secret::default()),
    };
    let secret = secret.map_err(&refuse)?;
    let (_lock, context) =
        if matches!(request, Request::List) { (None, invocation.context()?) } else { invocation.begin()? };
    let (section, clients) = (context.roster.credentials.clone().unwrap_or_default(), context.clients());
    let store = Store::open(&section, &clients).map_err(&refuse)?;
    let (contents, unreadable) = store.read(|_| true).map_err(&refuse)?;
    let using = resolve::users_of(&section, context.roster.users.iter(), &contents);
    let mut editor =
        StoreEditor { context: &context, store: &store, contents: &contents, procedure: Procedure::default() };
    let concerned = |user: &UserName| match *request {
        Request::Set { user: named, .. } | Request::Remove { user: named, .. } => named == Some(user),
        Request::List | Request::Backup(_) => true,
        _ => false,
    };
    let gaps = unreadable.into_iter().filter(|(user, _)| concerned(user));
    let gaps: Vec<Finding> =
        gaps.map(|(user, problem)| Finding::error(Some(&user), Topic::CREDENTIALS, problem)).collect();
    match *request {
        Request::List => return Ok(list::show(invocation, &contents, &using, gaps)),
        Request::Set { .. } | Request::Remove { .. } if !gaps.is_empty() => return Err(gaps),
        Request::Set { name, user, kind, description, expires } => {
            editor.set(name, user, kind, secret, description, expires).map_err(&refuse)?;
        }
        Request::Remove { name, user } => {
            let is_default = user.is_none()
                && section
                    .defaults
                    .values()
                    .any(|default| matches!(default, Reference::Named(default) if **default == *name));
            let users = using
                .get(&(owner_of(user), name.to_owned()))
                .map(listed)
                .or(is_default.then(|| "`credentials.defaults`".to_owned()));
            editor.remove(name, user, users).map_err(&refuse)?;
        }
        Request::RotateKey => editor.rotate_key().map_err(&refuse)?,
        Request::Backup(file) => editor.back_up(file, secret).map_err(&refuse)?,
        Request::Restore { file, overwrite } => {
            editor.take_in(backup::read(file, &secret).map_err(&refuse)?, overwrite);
        }
        Request::Import { file, overwrite } => {
            let import = import::parse(&text::read(file).map_err(&refuse)?);
            let import = import.map_err(|problems| {
                Finding::errors(Topic::CREDENTIALS, problems.into_iter().map(|problem| problem.at(file.display())))
            })?;
            let unset = import
                .defaults
                .iter()
                .filter(|(kind, name)| section.defaults.get(kind).is_none_or(|set| set.to_string() != ***name));
            if let unset @ [_, ..] =
                &unset.map(|(kind, name)| format!("{}: {name}", kind.as_str())).collect::<Vec<_>>()[..]
            {
                let problem = Problem::new(
                    "the file names defaults, which belong in the roster",
                    format!("add `credentials: {{defaults: {{{}}}}}`", unset.join(", ")),
                );
                editor.procedure.warn(None, Topic::CREDENTIALS, problem);
            }
            editor.take_in(
                import
                    .credentials
                    .into_iter()
                    .map(|(name, credential)| Item { owner: Owner::Shared, name: name.to_string(), credential })
                    .collect(),
                overwrite,
            );
        }
    }
    editor.procedure.findings.extend(gaps);
    clients.begin_writing();
    Ok(invocation.show(&if invocation.dry_run {
        editor.procedure.describe()
    } else {
        editor.procedure.attempt_all(&mut context.ledger.clone())
    }))
}

fn new_passphrase() -> Result<Secret, Problem> {
    let passphrase = secret_input::read("Passphrase: ")?;
    if passphrase.expose().chars().count() < SHORTEST_PASSPHRASE {
        return Err(Problem::new(
            "the passphrase is too short",
            format!("use at least {SHORTEST_PASSPHRASE} characters"),
        ));
    }
    if secret_input::is_interactive() && secret_input::read("Again: ")? != passphrase {
        return Err(Problem::new("the passphrases differ", "try again"));
    }
    Ok(passphrase)
}

impl<'a> StoreEditor<'a> {
    fn find(&self, owner: &Owner, name: &str) -> Option<&'a Result<Credential, Problem>> {
        self.contents.get(owner)?.get(name)
    }

    /// Refuses credentials that lie under a user's name and are someone else's.
    fn check_owner(&self, owner: &Owner, bundle: Option<&Bundle>) -> Result<(), Problem> {
        let (Some(name), Some(bundle)) = (owner.user(), bundle) else { return Ok(()) };
        let Some(user) = self.context.roster.users.get(name) else { return Ok(()) };
        private::check_owner(bundle, name, user, self.context.ledger.people.get(name))
    }

    fn put(&mut self, Item { owner, name, credential }: Item) {
        let (effect, verb) = match self.find(&owner, &name) {
            Some(Ok(found)) if *found == credential => return,
            Some(_) => (Effect::Update, "replace"),
            None => (Effect::Add, "store"),
        };
        let (change, store) = (
            Change::new(
                effect,
                owner.user(),
                Topic::CREDENTIALS,
                format!("{verb} `{name}`, of kind {}", credential.kind.as_str()),
            ),
            self.store,
        );
        let user = owner.user().and_then(|user| self.context.roster.users.get(user));
        let edits = [(name, Some(credential))].into_iter().chain(user.map(private::owner_entry)).collect();
        self.procedure.add(change, move |_| store.write(&owner, &edits));
    }

    fn set(
        &mut self,
        name: &CredentialName,
        user: Option<&UserName>,
        kind: Option<Kind>,
        value: Secret,
        description: Option<&str>,
        expires: Option<Timestamp>,
    ) -> Result<(), Problem> {
        if let Some(user) = user.filter(|user| !self.context.roster.users.contains_key(*user)) {
            return Err(Problem::new(format!("{user} is not in the roster"), "correct the name, or list them first"));
        }
        let owner = owner_of(user);
        self.check_owner(&owner, self.contents.get(&owner))?;
        if let Some(user) = user {
            engine::check_claim(self.context, user)?;
        }
        let old = self.find(&owner, name).and_then(|found| found.as_ref().ok());
        let kind = kind
            .or(old.map(|old| old.kind))
            .ok_or_else(|| Problem::new(format!("`{name}` is new"), "give its --kind"))?;
        let description = description.or(old.map(|old| old.description.as_str())).unwrap_or_default().to_owned();
        self.put(Item { owner, name: name.to_string(), credential: Credential { kind, value, description, expires } });
        Ok(())
    }

    fn remove(&mut self, name: &'a str, user: Option<&UserName>, used_by: Option<String>) -> Result<(), Problem> {
        let (owner, store) = (owner_of(user), self.store);
        if self.find(&owner, name).is_none() {
            return Err(Problem::new(
                format!("there is no credential {owner}/{name}"),
                "see `creds list`; a private one needs --user",
            ));
        }
        if let Some(users) = used_by {
            return Err(Problem::new(
                format!("`{name}` is in use, by {users}"),
                "take the references out of the roster first",
            ));
        }
        let change = Change::new(Effect::Remove, user, Topic::CREDENTIALS, format!("remove `{name}`"));
        self.procedure.add(change, move |_| store.write(&owner, &vec![(name.to_owned(), None)]));
        Ok(())
    }

    fn rotate_key(&mut self) -> Result<(), Problem> {
        let Store::Local(local) = self.store else {
            return Err(Problem::new(
                "the store is in Vault, which has the key",
                "rotate that with `vault operator rotate`",
            ));
        };
        self.procedure.add(
            Change::new(Effect::Update, None, Topic::CREDENTIALS, "seal every credential under a new key"),
            |_| local.rotate_key(),
        );
        Ok(())
    }

    fn back_up(&mut self, file: &Path, passphrase: Secret) -> Result<(), Problem> {
        if file.symlink_metadata().is_ok() {
            return Err(Problem::new(format!("{} exists", file.display()), "name a new file"));
        }
        let mut items = Vec::new();
        for (owner, bundle) in self.contents {
            for (name, credential) in bundle {
                match credential.clone() {
                    Ok(credential) => items.push(Item { owner: owner.clone(), name: name.clone(), credential }),
                    Err(problem) => self.procedure.fail(owner.user(), Topic::CREDENTIALS, problem.at("left out")),
                }
            }
        }
        let file = std::path::absolute(file).unwrap_or_else(|_| file.to_owned());
        let change = Change::new(
            Effect::Add,
            None,
            Topic::CREDENTIALS,
            format!(
                "back up {} to {}",
                count(items.iter().filter(|item| item.name != private::OWNER_ENTRY).count(), "credential"),
                file.display()
            ),
        );
        self.procedure.add(change, move |_| backup::write(&file, &passphrase, &items));
        Ok(())
    }

    /// A different value that is already there may be the newer one, so it stays unless told.
    fn take_in(&mut self, items: Vec<Item>, overwrite: bool) {
        let mut incoming = Contents::new();
        for Item { owner, name, credential } in &items {
            incoming.entry(owner.clone()).or_default().insert(name.clone(), Ok(credential.clone()));
        }
        incoming.retain(|owner, bundle| {
            let checked =
                self.check_owner(owner, Some(bundle)).and_then(|()| self.check_owner(owner, self.contents.get(owner)));
            checked
                .map_err(|problem| self.procedure.warn(owner.user(), Topic::CREDENTIALS, problem.at("left out")))
                .is_ok()
        });
        for item in
            items.into_iter().filter(|item| incoming.contains_key(&item.owner) && item.name != private::OWNER_ENTRY)
        {
            match self.find(&item.owner, &item.name) {
                // The next holder of the name would be given it.
                _ if item.owner.user().is_some_and(|user| !self.context.roster.users.contains_key(user)) => {
                    let problem = Problem::new(
                        format!("is not in the roster, so `{}` is left out", item.name),
                        "list them, and run this again",
                    );
                    self.procedure.warn(item.owner.user(), Topic::CREDENTIALS, problem);
                }
                Some(Ok(found)) if !overwrite => {
                    if found.value != item.credential.value {
                        let problem = Problem::new(
                            format!("the store has another value for `{}`, and keeps it", item.name),
                            "replace it with --overwrite",
                        );
                        self.procedure.warn(item.owner.user(), Topic::CREDENTIALS, problem);
                    }
                }
                _ => self.put(item),
            }
        }
    }
}
