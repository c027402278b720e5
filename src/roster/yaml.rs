//! YAML as a tree that knows its lines. Scalars stay text, so `no`, `null` and `007` are never retyped.
//! serde would stop at the first error, and an admin wants them all at once.

use std::borrow::Cow;
use std::cell::Cell;
use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use saphyr_parser::{BufferedInput, Event, Parser, ScalarStyle};

use super::problems::Problems;
use crate::model::{Problem, quoted};

const MAX_DEPTH: usize = 32;
/// Counted with aliases expanded, which is what stops a "billion laughs".
const MAX_VALUES: usize = 1_000_000;
const MAX_TEXT: usize = 64 << 20;
const MAX_ANCHORS: usize = 100_000;
const MAX_AHEAD: usize = 800_000;
/// How much text may be read again, in all, to mend brackets.
const REREADING: usize = 16 << 20;

#[derive(Clone, Debug)]
pub struct Node {
    pub line: usize,
    pub value: Value,
}

#[derive(Clone, Debug)]
pub enum Value {
    /// `plain` means unquoted.
    Scalar {
        text: Rc<str>,
        plain: bool,
    },
    List(Rc<[Node]>),
    Map(Rc<[Pair]>),
}

#[derive(Clone, Debug)]
pub struct Pair {
    pub line: usize,
    pub key: Rc<str>,
    pub value: Node,
}

impl Node {
    pub fn is_null(&self) -> bool {
        matches!(&self.value, Value::Scalar { text, plain: true } if matches!(&**text, "" | "~" | "null" | "Null" | "NULL"))
    }

    pub fn text(&self) -> Option<&str> {
        match &self.value {
            Value::Scalar { text, .. } if !self.is_null() => Some(text),
            _ => None,
        }
    }

    pub fn pairs(&self) -> &[Pair] {
        if let Value::Map(pairs) = &self.value { pairs } else { &[] }
    }

    pub fn get(&self, key: &str) -> Option<&Self> {
        self.pairs().iter().find(|pair| *pair.key == *key).map(|pair| &pair.value)
    }
}

#[derive(Clone, Copy, Default)]
struct Size {
    values: usize,
    text: usize,
}

/// The text, cut off once the parser holds too many tokens. It keeps all those of a bracket that might be a key.
struct Metered<'a> {
    text: std::str::Chars<'a>,
    /// About how many tokens have been read since the last event.
    ahead: &'a Cell<usize>,
}

impl Iterator for Metered<'_> {
    type Item = char;

    fn next(&mut self) -> Option<char> {
        let next = self.text.next()?;
        let tokens = match next {
            ':' => 3,
            ',' | '?' => 2,
            '[' | ']' | '{' | '}' | '"' | '\'' | '&' | '*' | '!' | '#' => 1,
            _ => 0,
        };
        self.ahead.set(self.ahead.get() + tokens);
        (self.ahead.get() <= MAX_AHEAD).then_some(next)
    }
}

struct Builder<'a> {
    events: Parser<'a, BufferedInput<Metered<'a>>>,
    ahead: &'a Cell<usize>,
    anchors: HashMap<usize, (Node, Size)>,
    size: Size,
    problems: &'a mut Problems,
}

/// A fault after which the rest of the file cannot be read.
type Fatal = (usize, Problem);

pub fn parse(text: &str, problems: &mut Problems) -> Option<Node> {
    // The parser takes a NUL for the end of the file, and would drop everyone after it.
    if let Some((before, _)) = text.split_once('\0') {
        let problem = Problem::new("the file holds a NUL byte, so it is damaged", "restore it from version control");
        return problems.fail(before.matches('\n').count() + 1, problem);
    }
    let (mut text, mut tries) = (Cow::Borrowed(text), (REREADING / (text.len() + 1)).min(1000));
    loop {
        let ahead = &Cell::new(0);
        let mut builder = Builder {
            events: Parser::new_from_iter(Metered { text: text.chars(), ahead }),
            ahead,
            anchors: HashMap::new(),
            size: Size::default(),
            problems,
        };
        let (line, problem) = match builder.document() {
            Ok(root) => return Some(root),
            Err(fatal) => fatal,
        };
        match indent_closing_bracket(&text, line)
            .filter(|_| tries > 0 && problem.cause.ends_with("invalid indentation"))
        {
            Some(mended) => (text, tries) = (mended.into(), tries - 1),
            None => return problems.fail(line, name_the_likely_cause(&text, line, problem)),
        }
    }
}

/// Some faults of pasted text cannot be seen in an editor.
fn name_the_likely_cause(text: &str, line: usize, mut problem: Problem) -> Problem {
    for (index, near) in text.lines().enumerate().take(line).skip(line.saturating_sub(3)) {
        let cause = match near {
            _ if near.contains('\u{a0}') => "holds a no-break space: type a plain one",
            _ if near.trim_start_matches(' ').starts_with('\t') => "is indented with a tab: use spaces",
            _ if near.starts_with("```") => "is a Markdown fence: delete it",
            _ => continue,
        };
        if problem.cause.starts_with("this is not YAML") {
            problem.remedy = format!("line {} {cause}", index + 1);
        }
    }
    problem
}

/// YAML wants a closing bracket further in than its key. People write it level with the key, and most readers let them.
fn indent_closing_bracket(text: &str, line: usize) -> Option<String> {
    let start = text.split_inclusive('\n').take(line.checked_sub(1)?).map(str::len).sum();
    let (before, rest) = text.split_at_checked(start)?;
    rest.trim_start_matches(' ').starts_with([']', '}']).then(|| format!("{before}        {rest}"))
}

impl<'a> Builder<'a> {
    fn next(&mut self) -> Result<(Event<'a>, usize), Fatal> {
        let event = self.events.next_event();
        if self.ahead.take() > MAX_AHEAD {
            return Err((
                1,
                Problem::new(
                    "over 800,000 tokens stand inside one pair of brackets",
                    "write the outer levels with indentation",
                ),
            ));
        }
        match event {
            Some(Ok((event, span))) => Ok((event, span.start.line())),
            Some(Err(error)) => {
                let cause = format!("this is not YAML: {}", error.info());
                let remedy = "check the quotes, brackets and indentation here and just above; indent with spaces";
                Err((error.marker().line(), Problem::new(cause, remedy)))
            }
            None => Ok((Event::StreamEnd, 1)),
        }
    }

    fn document(&mut self) -> Result<Node, Fatal> {
        let mut root = None;
        loop {
            let (event, line) = self.next()?;
            match event {
                Event::StreamEnd => break,
                Event::Nothing | Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd => {}
                event => {
                    let node = self.node(event, line, 0)?;
                    if !node.is_null() && root.replace(node).is_some() {
                        return Err((line, Problem::new("a second document starts here", "remove the `---` above it")));
                    }
                }
            }
        }
        root.ok_or_else(|| (1, Problem::new("the file is empty", "fill it in; a roster lists people under `users:`")))
    }

    fn grow(&mut self, by: Size, line: usize) -> Result<(), Fatal> {
        self.size = Size { values: self.size.values + by.values, text: self.size.text + by.text };
        if self.size.values > MAX_VALUES || self.size.text > MAX_TEXT || self.anchors.len() > MAX_ANCHORS {
            let cause =
                "with its aliases expanded, the roster is over the limit of a million values, 64 MB or 100,000 anchors";
            return Err((line, Problem::new(cause, "look for aliases of aliases, or split the roster between hosts")));
        }
        Ok(())
    }

    fn node(&mut self, event: Event<'a>, line: usize, depth: usize) -> Result<Node, Fatal> {
        if depth > MAX_DEPTH {
            return Err((line, Problem::new("values nest more than 32 deep", "look for a bracket that is not closed")));
        }
        let before = self.size;
        self.grow(Size { values: 1, text: 0 }, line)?;
        let (value, anchor, tag) = match event {
            Event::Alias(anchor) => {
                let circular = || (line, Problem::new("this alias stands inside its own anchor", "move it out"));
                let (node, size) = self.anchors.get(&anchor).cloned().ok_or_else(circular)?;
                self.grow(size, line)?;
                return Ok(Node { line, value: node.value });
            }
            Event::Scalar(text, style, anchor, tag) => {
                self.grow(Size { values: 0, text: text.len() }, line)?;
                if text.contains(char::REPLACEMENT_CHARACTER) {
                    self.problems.report(line, Problem::new("this line is not UTF-8", "save the file as UTF-8"));
                }
                let plain = style == ScalarStyle::Plain && tag.as_ref().is_none_or(|tag| tag.suffix != "str");
                (Value::Scalar { text: text.into(), plain }, anchor, tag)
            }
            Event::SequenceStart(anchor, tag) => (Value::List(self.children(depth)?.into()), anchor, tag),
            Event::MappingStart(anchor, tag) => {
                let children = self.children(depth)?;
                (Value::Map(self.pairs(&children).into()), anchor, tag)
            }
            _ => return Err((line, Problem::new("the file ends in the middle of a value", "complete it"))),
        };
        if tag.is_some_and(|tag| !tag.is_yaml_core_schema()) {
            self.problems.report(
                line,
                Problem::new("tags that start with `!` have no meaning here", "remove it, or quote the value"),
            );
        }
        let node = Node { line, value };
        if anchor != 0 {
            let size = Size { values: self.size.values - before.values, text: self.size.text - before.text };
            self.anchors.insert(anchor, (node.clone(), size));
        }
        Ok(node)
    }

    fn children(&mut self, depth: usize) -> Result<Vec<Node>, Fatal> {
        let mut children = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd | Event::MappingEnd, _) => return Ok(children),
                (event, line) => children.push(self.node(event, line, depth + 1)?),
            }
        }
    }

    /// Pairs up a map's children. A key written here wins over one that `<<` brings.
    fn pairs(&mut self, children: &[Node]) -> Vec<Pair> {
        let mut pairs = Vec::with_capacity(children.len() / 2);
        let mut lines: HashMap<&str, usize> = HashMap::new();
        let mut merged: &[Node] = &[];
        for [key, value] in children.as_chunks().0 {
            let Value::Scalar { text, plain } = &key.value else {
                self.problems.report(key.line, Problem::new("a list or a map is used as a key", "make the key a name"));
                continue;
            };
            if let Some(first) = lines.insert(text, key.line) {
                let cause = format!("the key {} is repeated; it is also on line {first}", quoted(text));
                self.problems.report(key.line, Problem::new(cause, "keep one of them"));
            } else if *plain && &**text == "<<" {
                merged = if let Value::List(maps) = &value.value { maps } else { std::slice::from_ref(value) };
            } else {
                // The parser places an empty value on the line of whatever follows it.
                let line = if value.is_null() { key.line } else { value.line };
                pairs.push(Pair { line: key.line, key: Rc::clone(text), value: Node { line, ..value.clone() } });
            }
        }
        let mut taken = HashSet::new();
        for source in merged {
            if !matches!(source.value, Value::Map(_)) {
                self.problems.report(source.line, Problem::new("`<<` merges only maps", "point it at an anchored map"));
            }
            let fresh = |pair: &&Pair| !lines.contains_key(&*pair.key) && taken.insert(Rc::clone(&pair.key));
            pairs.extend(source.pairs().iter().filter(fresh).cloned());
        }
        pairs
    }
}
