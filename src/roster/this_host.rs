//! This machine's names, and whether an entry of `hosts` means it.

use std::sync::OnceLock;

use crate::model::HostName;
use crate::sys::process;

#[derive(Debug)]
pub struct ThisHost {
    /// As `hostname` prints it.
    pub name: String,
    /// Looked up only when it decides something, since that may ask DNS.
    full: OnceLock<Option<String>>,
}

/// Of several entries, the later one here counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Placement {
    Elsewhere,
    /// The same first label, in another domain.
    Namesake,
    /// The same first label, and this host's domain is not known.
    Unknown,
    Here,
}

fn first_label(name: &str) -> &str {
    name.split('.').next().unwrap_or(name)
}

impl ThisHost {
    pub fn named(name: String) -> Self {
        Self { name, full: OnceLock::new() }
    }

    pub fn full_name(&self) -> Option<&str> {
        let look_up = || {
            let found = if self.name.contains('.') {
                self.name.clone()
            } else {
                process::run(process::command("hostname").arg("--fqdn")).ok()?
            };
            let found = found.trim().trim_end_matches('.');
            (found.contains('.') && first_label(found).eq_ignore_ascii_case(first_label(&self.name)))
                .then(|| found.to_owned())
        };
        self.full.get_or_init(look_up).as_deref()
    }

    pub fn placement(&self, listed: &HostName) -> Placement {
        let listed = listed.trim_end_matches('.');
        if !first_label(listed).eq_ignore_ascii_case(first_label(&self.name)) {
            return Placement::Elsewhere;
        }
        if !listed.contains('.') {
            return Placement::Here;
        }
        match self.full_name() {
            Some(full) if full.eq_ignore_ascii_case(listed) => Placement::Here,
            Some(_) => Placement::Namesake,
            None => Placement::Unknown,
        }
    }
}
