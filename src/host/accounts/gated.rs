//! The changes to accounts that only a gated command makes. No action of the routine run leads here.

use super::actions::{NewAccount, complete_databases, create};
use super::login::{self, EXPIRED, REMEDY, Shadow};
use super::observe::used_ids;
use super::settings::Settings;
use super::subordinates::{self, Allotter, Table};
use crate::gated::Permit;
use crate::ledger::{Ledger, Subordinates};
use crate::model::{Account, Gid, Problem, Remedy, UserName};
use crate::sys::passwd::Database;
use crate::sys::process::{command, input, run};

pub fn join(name: &UserName, group: &str) -> Result<(), Problem> {
    run(command("gpasswd").args(["--add", name, "--", group])).map(drop).remedy(REMEDY)
}

pub fn leave(name: &UserName, group: &str, _: &Permit) -> Result<(), Problem> {
    run(command("gpasswd").args(["--delete", name, "--", group])).map(drop).remedy(REMEDY)
}

/// Deletes an account and its private group, and none of its files.
pub fn delete(name: &UserName, gid: Gid, permit: &Permit) -> Result<(), Problem> {
    let database = Database::read()?;
    // These go first: left behind by a `userdel` that is cut short, they would pass to the next holder of the name.
    database.listed_groups(name).iter().try_for_each(|group| leave(name, group, permit))?;
    if database.users.contains_key(&**name) {
        subordinates::set(name, &Subordinates::default())?;
        run(command("userdel").arg(&**name)).remedy(REMEDY)?;
    } else if Shadow::read(name).is_ok() {
        run(&mut command("pwconv")).remedy(REMEDY)?;
    }
    let database = Database::read()?;
    if database.groups.get(&**name) == Some(&gid) && database.holders_of(gid).iter().all(|holder| *holder == &**name) {
        run(command("groupdel").arg(&**name)).remedy(REMEDY)?;
    }
    Ok(())
}

/// Makes an archived account again. It is expired from its first moment.
pub fn recreate(
    account: &Account,
    (shell, comment): (&std::path::Path, &str),
    shadow: Option<&Shadow>,
    groups: &[&String],
    ledger: &mut Ledger,
    permit: &Permit,
) -> Result<(), Problem> {
    let (name, database) = (&account.name, Database::read()?);
    let subordinates = return_subordinates(name, &database, ledger)?;
    if database.users.contains_key(&**name) {
        complete_databases(account, &subordinates)?;
        login::cut_off(name, permit)?;
    } else {
        create(&NewAccount {
            account: account.clone(),
            shell: shell.to_owned(),
            comment: comment.to_owned(),
            own_group_exists: database.group_name(account.gid).is_some(),
            expires: EXPIRED.to_owned(),
            subordinates,
        })?;
    }
    if let Some(Shadow { password, ageing, .. }) = shadow {
        let line = input(format!("{name}:{}\n", password.expose()).as_bytes()).remedy(REMEDY)?;
        run(command("chpasswd").arg("--encrypted").stdin(line)).remedy(REMEDY)?;
        let flags = ["--lastday", "--mindays", "--maxdays", "--warndays", "--inactive"].into_iter().zip(ageing);
        run(command("chage")
            .args(flags.flat_map(|(flag, days)| [flag, if days.is_empty() { "-1" } else { days }]))
            .arg(&**name))
        .remedy(REMEDY)?;
    }
    login::cut_off(name, permit)?;
    groups.iter().try_for_each(|group| join(name, group))
}

/// The ranges that their containers' files have, or new ones if someone else has got those since.
fn return_subordinates(name: &UserName, database: &Database, ledger: &mut Ledger) -> Result<Subordinates, Problem> {
    let (Some(person), Some(record)) = (ledger.people.get(name), ledger.account(name)) else {
        return Ok(Subordinates::default());
    };
    let table = Table::read()?;
    if table.are_free_for(&record.subordinates, &person.names(name).collect::<Vec<_>>(), ledger) {
        return Ok(record.subordinates.clone());
    }
    tracing::warn!("the subordinate IDs of {name} are someone else's here; their rootless containers need rebuilding");
    let settings = Settings::read()?;
    let used = used_ids(database, ledger, &settings.homes())?;
    let fresh = Allotter::new(&settings, &table, ledger, used.into_iter()).allot()?;
    if let Some(record) = ledger.account_mut(name) {
        record.subordinates = fresh.clone();
    }
    ledger.save().map(|()| fresh)
}
