//! All that is wrong with one file, by line.

use std::path::Path;

use crate::model::Problem;

const MOST_LISTED: usize = 200;

#[derive(Default)]
pub struct Problems {
    listed: Vec<(usize, Problem)>,
    unlisted: usize,
}

impl Problems {
    pub fn report(&mut self, line: usize, problem: Problem) {
        self.report_with(line, || problem);
    }

    /// For a problem that takes work to describe, which is spared once the list is full.
    pub fn report_with(&mut self, line: usize, describe: impl FnOnce() -> Problem) {
        if self.listed.len() == MOST_LISTED {
            self.unlisted += 1;
            return;
        }
        let found = (line, describe());
        if !self.listed.contains(&found) {
            self.listed.push(found);
        }
    }

    pub fn fail<T>(&mut self, line: usize, problem: Problem) -> Option<T> {
        self.report(line, problem);
        None
    }

    pub fn finish(mut self, file: &Path) -> Vec<Problem> {
        self.listed.sort_by_key(|(line, _)| *line);
        let more = (self.unlisted > 0)
            .then(|| Problem::new(format!("{} more errors are not listed", self.unlisted), "mend those above first"));
        let place = |(line, problem): (usize, Problem)| problem.at(format_args!("{}:{line}", file.display()));
        self.listed.into_iter().map(place).chain(more).collect()
    }
}
