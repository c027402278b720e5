//! Lets an argument be one of the checked names.

use crate::model::Checked;

pub fn checked<T: Checked>(text: &str) -> Result<T, String> {
    T::parse(text).map_err(|problem| problem.remedy)
}
