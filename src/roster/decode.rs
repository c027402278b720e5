//! From the YAML tree to types, gathering every error on the way.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use schemars::{Schema, SchemaGenerator, json_schema};

use super::problems::Problems;
use super::yaml::{Node, Pair, Value};
use crate::model::{Checked, CredentialSource, Problem, Tier, Uid, quoted};

pub struct Reader<'a> {
    pub folder: &'a Path,
    pub problems: Problems,
}

impl<'a> Reader<'a> {
    pub fn new(folder: &'a Path) -> Self {
        Self { folder, problems: Problems::default() }
    }

    pub fn report(&mut self, line: usize, problem: Problem) {
        self.problems.report(line, problem);
    }

    pub fn fail<T>(&mut self, line: usize, problem: Problem) -> Option<T> {
        self.problems.fail(line, problem)
    }

    pub fn text<'n>(&mut self, node: &'n Node) -> Option<&'n str> {
        node.text().or_else(|| {
            self.mistyped(node, "a single value", "write one; put it in quotes if it is `null`, or holds `: `")
        })
    }

    pub fn pairs<'n>(&mut self, node: &'n Node) -> Option<&'n [Pair]> {
        match &node.value {
            Value::Map(pairs) => Some(pairs),
            _ => self.mistyped(node, "a map", "write `key: value` pairs, indented below or inside `{ }`"),
        }
    }

    fn mistyped<T>(&mut self, node: &Node, wanted: &str, remedy: &str) -> Option<T> {
        let found = match node.value {
            _ if node.is_null() => "nothing",
            Value::Scalar { .. } => "a single value",
            Value::List(_) => "a list",
            Value::Map(_) => "a map",
        };
        self.fail(node.line, Problem::new(format!("expected {wanted}, found {found}"), remedy))
    }

    /// A block scalar ends in a newline, and pasted text may have blanks that nobody sees.
    pub fn trim(text: &str) -> &str {
        text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}'))
    }

    pub fn parse<T>(&mut self, node: &Node, parse: impl FnOnce(&str) -> Result<T, Problem>) -> Option<T> {
        parse(Self::trim(self.text(node)?)).map_err(|problem| self.report(node.line, problem)).ok()
    }

    /// Takes any case, and `_` or a space for `-`.
    pub fn choice<T: Copy>(&mut self, node: &Node, choices: &[(&str, T)]) -> Option<T> {
        self.parse(node, |text| {
            let wanted = text.trim().to_lowercase().replace(['_', ' '], "-");
            let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
            let found = choices.iter().find(|(name, _)| *name == wanted).map(|(_, value)| *value);
            found.ok_or_else(|| {
                Problem::new(format!("{} is not one of the choices", quoted(text)), suggest(text, &names))
            })
        })
    }

    /// Keys that start with `x-` are free, as a place for anchors.
    pub fn refuse_unknown(&mut self, pairs: &[Pair], known: &[&str]) {
        for pair in pairs.iter().filter(|pair| !known.contains(&&*pair.key) && !pair.key.starts_with("x-")) {
            let describe = || Problem::new(format!("unknown key {}", quoted(&pair.key)), suggest(&pair.key, known));
            self.problems.report_with(pair.line, describe);
        }
    }

    pub fn field<T: Decode>(&mut self, map: &Node, key: &str, default: Option<T>) -> Option<T> {
        match (map.get(key), default.or_else(T::absent)) {
            // Left out, these two mean "all". Left empty, they may be a list whose last line was commented out.
            (Some(node), Some(default)) if node.is_null() && !["hosts", "users"].contains(&key) => Some(default),
            (Some(node), _) => T::decode(node, self),
            (None, Some(default)) => Some(default),
            (None, None) => self.fail(map.line, Problem::new(format!("the key `{key}` is missing"), "add it")),
        }
    }
}

fn suggest(typed: &str, known: &[&str]) -> String {
    let typed: String = typed.to_lowercase().chars().take(64).collect();
    let scored = known.iter().map(|name| (strsim::jaro_winkler(&typed, name), name));
    match scored.filter(|(score, _)| *score > 0.8).max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((_, name)) => format!("did you mean `{name}`?"),
        None => format!("use one of: {}", known.join(", ")),
    }
}

/// A type that the roster can hold. One definition gives both the reader and the JSON Schema.
pub trait Decode: Sized {
    /// `None` only after a problem has been reported.
    fn decode(node: &Node, reader: &mut Reader<'_>) -> Option<Self>;

    fn schema(generator: &mut SchemaGenerator) -> Schema;

    /// The value when the key is left out, if it may be.
    fn absent() -> Option<Self> {
        None
    }
}

/// Declares a map with fixed keys. `= value` gives a default, and `check` names a method that relates the fields.
macro_rules! section {
    (
        $(#[$about:meta])*
        $name:ident $(check $check:ident)? { $($(#[doc = $doc:literal])* $field:ident: $type:ty $(= $default:expr)?,)* }
    ) => {
        $(#[$about])*
        #[derive(Clone, Debug)]
        #[allow(clippy::struct_field_names, reason = "the fields are the roster's keys")]
        pub struct $name { $($(#[doc = $doc])* pub $field: $type,)* }

        impl $crate::roster::decode::Decode for $name {
            fn decode(node: &$crate::roster::yaml::Node, reader: &mut $crate::roster::decode::Reader<'_>) -> Option<Self> {
                let pairs = reader.pairs(node)?;
                reader.refuse_unknown(pairs, &[$(stringify!($field)),*]);
                $(let $field = reader.field::<$type>(node, stringify!($field), None$(.or(Some($default)))?);)*
                let section = Self { $($field: $field?,)* };
                $(section.$check(node, reader);)?
                Some(section)
            }

            fn schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
                let (mut properties, mut required) = (serde_json::Map::new(), Vec::<&str>::new());
                $(
                    let mut schema = <$type as $crate::roster::decode::Decode>::schema(generator);
                    schema.insert("description".to_owned(), concat!($($doc),*).trim().into());
                    properties.insert(stringify!($field).to_owned(), schema.into());
                    if <$type as $crate::roster::decode::Decode>::absent()$(.or(Some($default)))?.is_none() {
                        required.push(stringify!($field));
                    }
                )*
                schemars::json_schema!({
                    "type": "object",
                    "properties": properties,
                    "required": required,
                    "patternProperties": {"^x-": true, "^<<$": true},
                    "additionalProperties": false,
                })
            }
        }
    };
}

/// Declares a fixed set of words.
macro_rules! choice {
    ($(#[doc = $about:literal])* $name:ident { $($variant:ident = $word:literal,)* }) => {
        $(#[doc = $about])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($variant,)* }

        impl $name {
            #[allow(dead_code, reason = "not every choice is written out again")]
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $word,)* }
            }
        }

        impl $crate::roster::decode::Decode for $name {
            fn decode(node: &$crate::roster::yaml::Node, reader: &mut $crate::roster::decode::Reader<'_>) -> Option<Self> {
                reader.choice(node, &[$(($word, Self::$variant)),*])
            }

            fn schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!({"enum": [$($word),*]})
            }
        }
    };
}

pub(super) use {choice, section};

impl<T: Checked> Decode for T {
    fn decode(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        reader.parse(node, T::parse)
    }

    fn schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "pattern": T::PATTERN})
    }
}

impl<T: Decode> Decode for Option<T> {
    fn decode(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        T::decode(node, reader).map(Some)
    }

    fn schema(generator: &mut SchemaGenerator) -> Schema {
        T::schema(generator)
    }

    fn absent() -> Option<Self> {
        Some(None)
    }
}

/// A lone value counts as a list of one.
impl<T: Decode> Decode for Vec<T> {
    fn decode(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        let items = if let Value::List(items) = &node.value { items } else { std::slice::from_ref(node) };
        let decoded: Self = items.iter().filter_map(|item| T::decode(item, reader)).collect();
        (decoded.len() == items.len()).then_some(decoded)
    }

    fn schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "array", "items": T::schema(generator)})
    }

    fn absent() -> Option<Self> {
        Some(Self::new())
    }
}

impl<T: Decode + Ord> Decode for BTreeSet<T> {
    fn decode(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        Vec::decode(node, reader).map(Self::from_iter)
    }

    fn schema(generator: &mut SchemaGenerator) -> Schema {
        Vec::<T>::schema(generator)
    }

    fn absent() -> Option<Self> {
        Some(Self::new())
    }
}

/// Entries with errors are left out, so that the checks across entries still see the others.
impl<K: Checked + Ord, V: Decode> Decode for BTreeMap<K, V> {
    fn decode(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        let pairs = reader.pairs(node)?;
        let entry = |pair: &Pair| {
            let key = K::parse(&pair.key).map_err(|problem| reader.report(pair.line, problem)).ok();
            key.zip(V::decode(&Node { line: pair.line, ..pair.value.clone() }, reader))
        };
        Some(pairs.iter().filter_map(entry).collect())
    }

    fn schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "object", "propertyNames": {"pattern": K::PATTERN}, "additionalProperties": V::schema(generator)})
    }

    fn absent() -> Option<Self> {
        Some(Self::new())
    }
}

impl Decode for bool {
    fn decode(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        reader.choice(
            node,
            &[("true", true), ("false", false), ("yes", true), ("no", false), ("on", true), ("off", false)],
        )
    }

    fn schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "boolean"})
    }
}

/// A whole number from `MIN` to `MAX`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Between<const MIN: u32, const MAX: u32>(pub u32);

impl<const MIN: u32, const MAX: u32> Decode for Between<MIN, MAX> {
    fn decode(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        reader.parse(node, |text| {
            // To one YAML reader a leading zero means octal, and to another it does not.
            let number =
                text.parse().ok().filter(|number: &u32| number.to_string() == text && (MIN..=MAX).contains(number));
            let cause = || format!("{} is not a whole number from {MIN} to {MAX}", quoted(text));
            number.map(Self).ok_or_else(|| Problem::new(cause(), "write one in plain digits, without a leading zero"))
        })
    }

    fn schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "integer", "minimum": MIN, "maximum": MAX})
    }
}

type UidRange = Between<1000, 2_147_483_647>;

impl Decode for Uid {
    fn decode(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        let uid = Self(UidRange::decode(node, reader)?.0);
        if uid.is_system() {
            return reader
                .fail(node.line, Problem::new(format!("UID {uid} is the system's"), "choose one outside 60001-65535"));
        }
        Some(uid)
    }

    fn schema(generator: &mut SchemaGenerator) -> Schema {
        UidRange::schema(generator)
    }
}

impl Decode for Tier {
    fn decode(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        reader.choice(node, &Self::ALL.map(|tier| (tier.as_str(), tier)))
    }

    fn schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"enum": Self::ALL})
    }
}

impl Decode for CredentialSource {
    fn decode(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        reader.choice(node, &[("shared", Self::Shared), ("local", Self::Local)])
    }

    fn schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"enum": [Self::Shared, Self::Local]})
    }
}

/// Made absolute against the roster's folder.
impl Decode for PathBuf {
    fn decode(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        let folder = reader.folder;
        reader.parse(node, |text| resolve(folder, text))
    }

    fn schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "minLength": 1})
    }
}

pub fn resolve(folder: &Path, text: &str) -> Result<PathBuf, Problem> {
    if text.is_empty() || text.starts_with('~') || text.contains(char::is_control) {
        let remedy = "write an absolute path, or one relative to the roster; `~` is not expanded";
        return Err(Problem::new(format!("{} is not a path", quoted(text)), remedy));
    }
    Ok(folder.join(text).components().collect())
}
