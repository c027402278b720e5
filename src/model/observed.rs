use super::Problem;

/// What a look at the host found. A failed read is `Unknown`, and must never be taken for `Absent`.
#[derive(Clone, Debug)]
pub enum Observed<T> {
    Present(T),
    Absent,
    Unknown(Problem),
}

impl<T> Observed<T> {
    /// The value, if there is one, or the reason why nobody can tell.
    pub fn known(&self) -> Result<Option<&T>, Problem> {
        match self {
            Self::Present(value) => Ok(Some(value)),
            Self::Absent => Ok(None),
            Self::Unknown(problem) => Err(problem.clone()),
        }
    }
}

impl<T> From<Result<Option<T>, Problem>> for Observed<T> {
    fn from(result: Result<Option<T>, Problem>) -> Self {
        match result {
            Ok(Some(value)) => Self::Present(value),
            Ok(None) => Self::Absent,
            Err(problem) => Self::Unknown(problem),
        }
    }
}
