//! The three maps as text, in the form that the dispatcher and ttyd read.

use std::fmt::Write as _;

use crate::ledger::RouteTable;
use crate::model::Problem;

pub const HEADER: &str = "# Written by provision-users from the roster. Edits here are undone.\n";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Map {
    Terminal,
    Dispatch,
    Admins,
}

impl Map {
    pub const ALL: [Self; 3] = [Self::Terminal, Self::Dispatch, Self::Admins];

    pub const fn path(self) -> &'static str {
        match self {
            Self::Terminal => "/etc/ttyd-user-map",
            Self::Dispatch => "/etc/t3-serve/dispatch.json",
            Self::Admins => "/etc/ttyd-admins",
        }
    }

    pub fn render(self, table: &RouteTable) -> String {
        let line = |mut text: String, line: std::fmt::Arguments<'_>| {
            let _ = writeln!(text, "{line}");
            text
        };
        match self {
            Self::Terminal => table
                .terminal
                .iter()
                .fold(HEADER.into(), |text, (login, account)| line(text, format_args!("{login}={account}"))),
            Self::Admins => {
                table.admins.iter().fold(HEADER.into(), |text, account| line(text, format_args!("{account}")))
            }
            // One route to a line, so that a diff names whose it is.
            Self::Dispatch => {
                let entry =
                    |(login, entry): (&String, _)| format!("\n  {}: {entry}", serde_json::Value::from(login.as_str()));
                format!("{{{}\n}}\n", table.dispatch.iter().map(entry).collect::<Vec<_>>().join(","))
            }
        }
    }

    pub fn parse_into(self, text: &str, table: &mut RouteTable) -> Result<(), Problem> {
        let lines = || text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
        match self {
            Self::Terminal => {
                for (login, account) in lines().filter_map(|line| line.split_once('=')) {
                    table.terminal.entry(login.trim().to_owned()).or_insert_with(|| account.trim().to_owned());
                }
            }
            Self::Admins => table.admins.extend(lines().map(str::to_owned)),
            Self::Dispatch if text.trim().is_empty() => {}
            Self::Dispatch => {
                table.dispatch = serde_json::from_str(text).map_err(|error| {
                    let cause =
                        format!("{} is not a JSON map ({error}), so the routes in it cannot be kept", self.path());
                    Problem::new(cause, "repair it, or delete it to start afresh")
                })?;
            }
        }
        Ok(())
    }
}
