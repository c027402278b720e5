//! What the unit files on disk say, which is what the next boot will do. It needs no running systemd.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::Context;

use super::files;
use super::systemd::UNIT_DIR;
use crate::model::{Problem, Remedy};

/// In systemd's order of precedence.
pub const SEARCH_PATH: [&str; 8] = [
    "/run/systemd/transient",
    UNIT_DIR,
    "/run/systemd/system",
    "/run/systemd/generator",
    "/usr/local/lib/systemd/system",
    "/usr/lib/systemd/system",
    "/lib/systemd/system",
    "/run/systemd/generator.late",
];
pub const MASK: &str = "/dev/null";

/// `PREFIX.KIND`, or `PREFIX@INSTANCE.KIND`.
#[derive(Clone, Copy, Debug)]
pub struct Name<'a> {
    pub prefix: &'a str,
    pub instance: Option<&'a str>,
    pub kind: &'a str,
}

impl<'a> Name<'a> {
    pub fn parse(unit: &'a str) -> Self {
        let (stem, kind) = unit.rsplit_once('.').unwrap_or((unit, ""));
        match stem.split_once('@') {
            Some((prefix, instance)) => Self { prefix, instance: Some(instance), kind },
            None => Self { prefix: stem, instance: None, kind },
        }
    }

    fn stem(self) -> String {
        match self.instance {
            Some(instance) => format!("{}@{instance}", self.prefix),
            None => self.prefix.to_owned(),
        }
    }

    /// The names under which its file may lie.
    fn files(self) -> Vec<String> {
        let mut names = vec![format!("{}.{}", self.stem(), self.kind)];
        if self.instance.is_some() {
            names.push(format!("{}@.{}", self.prefix, self.kind));
        }
        names
    }

    /// Fills in the specifiers that come from the name.
    fn expand(self, value: &str) -> String {
        let instance = self.instance.unwrap_or_default();
        value
            .replace("%i", instance)
            .replace("%I", &instance.replace('-', "/").replace("\\x2d", "-"))
            .replace("%N", &self.stem())
            .replace("%p", self.prefix)
            .replace("%j", self.prefix.rsplit('-').next().unwrap_or_default())
    }
}

/// The `User=` of a service, or of the service that a timer, socket or path starts.
pub fn user_of(unit: &str) -> Result<Option<String>, Problem> {
    let Some(file) = UnitFile::read(unit)? else { return Ok(None) };
    let name = Name::parse(&file.name);
    let named_service = match name.kind {
        "service" => return Ok(file.value("Service", "User")),
        "timer" => file.value("Timer", "Unit"),
        "path" => file.value("Path", "Unit"),
        "socket" if matches!(file.value("Socket", "Accept").as_deref(), Some("yes" | "true" | "on" | "1")) => {
            Some(format!("{}@.service", name.prefix))
        }
        "socket" => file.value("Socket", "Service"),
        _ => return Ok(None),
    };
    let service = named_service.unwrap_or_else(|| format!("{}.service", name.stem()));
    Ok(UnitFile::read(&service)?.and_then(|file| file.value("Service", "User")))
}

/// The unit that `name` stands for, if a link of that name to `target` makes it an alias.
pub fn aliased(name: &str, target: &Path) -> Option<String> {
    let (alias, real) = (Name::parse(name), Name::parse(target.file_name()?.to_str()?));
    if alias.kind != real.kind || alias.prefix == real.prefix {
        return None;
    }
    let instance = if real.instance == Some("") { alias.instance } else { real.instance };
    Some(format!("{}.{}", Name { instance, ..real }.stem(), real.kind))
}

/// `None` for anything but a link.
pub fn link_target(path: &Path) -> Result<Option<PathBuf>, Problem> {
    match path.read_link() {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::InvalidInput) => Ok(None),
        target => {
            target.map(Some).with_context(|| format!("cannot read {}", path.display())).remedy(files::READ_REMEDY)
        }
    }
}

struct UnitFile {
    /// Its own name, even if it was asked for by an alias.
    name: String,
    /// The file, and then each drop-in.
    texts: Vec<String>,
}

impl UnitFile {
    /// `None` if it is missing or masked.
    fn read(unit: &str) -> Result<Option<Self>, Problem> {
        let Some(path) = find(unit) else { return Ok(None) };
        let real_name = link_target(&path)?.and_then(|target| aliased(unit, &target));
        let name = real_name.unwrap_or_else(|| unit.to_owned());
        let Some(text) = text_of(&find(&name).unwrap_or(path))? else { return Ok(None) };
        let mut texts = vec![text];
        for drop_in in drop_ins(Name::parse(&name))?.values() {
            texts.extend(text_of(drop_in)?);
        }
        Ok(Some(Self { name, texts }))
    }

    /// The last assignment counts, and an empty one takes the others back.
    fn value(&self, section: &str, key: &str) -> Option<String> {
        let value = self.texts.iter().rev().find_map(|text| last_value(text, section, key))?;
        Some(Name::parse(&self.name).expand(&value)).filter(|value| !value.is_empty())
    }
}

fn find(unit: &str) -> Option<PathBuf> {
    let names = Name::parse(unit).files();
    let mut places = names.iter().flat_map(|name| SEARCH_PATH.map(|folder| Path::new(folder).join(name)));
    // A place that cannot be looked at is chosen, so that reading it reports why.
    places.find(|path| !path.symlink_metadata().is_err_and(|error| error.kind() == io::ErrorKind::NotFound))
}

fn text_of(path: &Path) -> Result<Option<String>, Problem> {
    if path.canonicalize().is_ok_and(|real| real == Path::new(MASK)) {
        return Ok(None);
    }
    Ok(files::observe(path).known()?.map(|found| found.text().into_owned()))
}

/// By file name, which is the order in which they apply.
fn drop_ins(name: Name<'_>) -> Result<BTreeMap<String, PathBuf>, Problem> {
    let mut scopes = name.files();
    for (dash, _) in name.prefix.rmatch_indices('-') {
        scopes.extend(name.prefix.get(..=dash).map(|start| format!("{start}.{}", name.kind)));
    }
    scopes.push(name.kind.to_owned());
    let mut found = BTreeMap::new();
    for root in SEARCH_PATH {
        for scope in &scopes {
            let folder = Path::new(root).join(format!("{scope}.d"));
            for file in files::list(&folder)? {
                let path = folder.join(&file);
                if !file.starts_with('.') && path.extension().is_some_and(|extension| extension == "conf") {
                    found.entry(file).or_insert(path);
                }
            }
        }
    }
    Ok(found)
}

fn last_value(text: &str, section: &str, key: &str) -> Option<String> {
    let lines: Vec<&str> = text.lines().map(str::trim).filter(|line| !line.starts_with(['#', ';'])).collect();
    let (mut is_inside, mut last) = (false, None);
    for line in lines.join("\n").replace("\\\n", " ").lines() {
        if let Some(heading) = line.strip_prefix('[') {
            is_inside = heading.strip_suffix(']') == Some(section);
        } else if let Some((name, value)) = line.split_once('=')
            && is_inside
            && name.trim() == key
        {
            last = Some(value.trim().to_owned());
        }
    }
    last
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_the_last_in_its_section_and_no_part_of_a_continued_line() {
        let text = "[Service]\nUser=a\n User = b\r\n#User=c\nEnvironment=X=1 \\\n# d\n User=e\n[Socket]\nUser=f\n";
        assert_eq!(last_value(text, "Service", "User").as_deref(), Some("b"));
    }

    #[test]
    fn a_link_to_a_units_own_file_or_template_is_no_alias() {
        let real = |name, target| aliased(name, Path::new(target));
        assert_eq!([real("a.service", "/opt/a.service"), real("a@x.service", "a@.service")], [None, None]);
        assert_eq!(real("a.service", MASK), None);
        assert_eq!(real("a@x.service", "/lib/b@.service").as_deref(), Some("b@x.service"));
    }
}
