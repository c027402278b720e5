//! Feeds our own parsers damaged input. The seed is fixed; `PROPTEST_CASES` asks for a longer run.

use std::path::Path;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::host::ports;
use crate::host::routes::Map;
use crate::ledger::{Ledger, RouteTable};
use crate::model::{Checked, Login, SshKey, UserName};
use crate::roster::{self, Roster, Tools};
use crate::secrets::{import, scan};
use crate::sys::passwd::Database;
use crate::sys::{process, text};

const SAMPLES: [&str; 8] = [
    include_str!("../roster.yaml"),
    include_str!("../manifests/starter-roster.yaml"),
    include_str!("../manifests/tools.yaml"),
    include_str!("../manifests/packages.txt"),
    include_str!("../tests/fixtures/import.json"),
    include_str!("../tests/fixtures/ledger-v1.json"),
    include_str!("../tests/fixtures/ledger-v2.json"),
    "x-a: &a {tier: admin}\nusers:\n  a: {<<: *a, authentik_user: a, k8s_user: a, credential_refs: {github: 'vault:a/b#c'}, ssh_keys: [\n  ]}\n\
     services: {s: {ports: 5000-5001}}\ncredentials: {files: {a/b: {value: |\n  x\n}}}\nT3_PORT=1\nroot:x:0:0::/:/bin/sh\n",
];
const PIECES: [&str; 30] = [
    "\n",
    "\r",
    "\t",
    " ",
    ":",
    ": ",
    "- ",
    "[",
    "]",
    "{",
    "}",
    ",",
    "\"",
    "'",
    "#",
    "&a ",
    "*a",
    "<<: ",
    "!",
    "|",
    ">",
    "? ",
    "---\n",
    "%",
    "\\",
    "é",
    "\u{feff}",
    "@",
    "=",
    "99999999999999999999",
];

/// A sample with a few stretches cut out, or replaced by syntax or by any byte.
fn damaged() -> impl Strategy<Value = Vec<u8>> {
    let piece = prop_oneof![
        proptest::sample::select(&PIECES[..]).prop_map(|piece| piece.as_bytes().to_vec()),
        proptest::collection::vec(any::<u8>(), 0..2)
    ];
    (
        proptest::sample::select(&SAMPLES[..]),
        proptest::collection::vec((any::<prop::sample::Index>(), 0..12_usize, piece), 1..6),
    )
        .prop_map(|(sample, edits)| {
            let mut bytes = sample.as_bytes().to_vec();
            for (at, length, piece) in edits {
                let at = at.index(bytes.len());
                bytes.splice(at..bytes.len().min(at + length), piece);
            }
            bytes
        })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_parser_panics_and_every_refusal_has_words(bytes in damaged()) {
        let (text, path) = (text::decode(&bytes), Path::new("file"));
        let refusals = [
            roster::parse::<Roster>(&text, path, Path::new("/")).err(),
            roster::parse::<Tools>(&text, path, Path::new("/")).err(),
            roster::parse_packages(&text, path).err(),
            import::parse(&text).err(),
            Ledger::decode(&bytes).err().map(|problem| vec![problem]),
            ports::port_in(&text, "T3_PORT").err().map(|problem| vec![problem]),
        ];
        for problems in refusals.into_iter().flatten() {
            prop_assert!(!problems.is_empty() && problems.iter().all(|problem| !problem.cause.is_empty() && !problem.remedy.is_empty()));
        }
        let _ = (scan::locate(&text), Database::parse(&text, &text), text.lines().flat_map(SshKey::parse).count());
        let _ = Map::ALL.map(|map| map.parse_into(&text, &mut RouteTable::default()));
    }

    #[test]
    fn whatever_names_are_accepted_come_back_from_the_maps_as_they_went_in(login in "[a-zA-Z0-9_.+=#@ \n-]{1,4}", account in "[a-z0-9_.=# \n-]{1,3}") {
        if let (Ok(login), Ok(account)) = (Login::parse(&login), UserName::parse(&account)) {
            let (login, account) = (login.local_part().to_owned(), account.to_string());
            let dispatch = [(login.clone(), serde_json::json!({"os_user": account, "port": 1}))].into();
            let (table, mut read) = (RouteTable { terminal: [(login, account.clone())].into(), dispatch, admins: [account].into() }, RouteTable::default());
            for map in Map::ALL {
                map.parse_into(&map.render(&table), &mut read).unwrap();
            }
            prop_assert_eq!(read, table);
        }
    }

    #[test]
    fn a_real_shell_reads_a_quoted_word_as_it_was(word in "[\u{1}-\u{7f}é€]{0,12}") {
        let script = format!("A={}; printf %s \"$A\"", text::shell_word(&word));
        prop_assert_eq!(process::run(process::command("sh").args(["-c", &script])).unwrap(), word);
    }
}
