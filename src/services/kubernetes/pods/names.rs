//! What the objects are called, and the labels and annotations that they carry.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;

use crate::model::{Digest, UserName};
use crate::pod::bundle;
use crate::services::kubernetes::labelled;

/// The label that one person's objects share.
pub const WORKSTATION: &str = "provision-users/workstation";
pub const ACCOUNT: &str = "provision-users/account";
pub const OWNER: &str = "provision-users/owner";
pub const MARK: &str = "provision-users/mark";
/// The host that manages the pod.
pub const HOST: &str = "provision-users/host";
pub const CUT_PREFIX: &str = "provision-users/cut-";
/// Of a pod's spec, or of a Secret's content.
pub const DIGEST: &str = "provision-users/digest";
/// When the token in a Secret needs renewing.
pub const DUE: &str = "provision-users/renew";

/// An object's name cannot hold all that an account's can. The digest keeps `a_b` apart from `a-b`.
fn stem(name: &UserName) -> String {
    let plain = name.replace(['_', '.'], "-");
    if plain == **name && !plain.ends_with('-') { plain } else { format!("{plain}-{:.6}", Digest::of(&**name).short()) }
}

/// Of their StatefulSet, their volume and their Secret.
pub fn object_name(name: &UserName) -> String {
    format!("workstation-{}", stem(name))
}

pub fn pod_name(name: &UserName) -> String {
    format!("{}-0", object_name(name))
}

pub fn mover_name(name: &UserName) -> String {
    format!("mover-{}", stem(name))
}

pub fn base_name(host: &str, index: usize) -> String {
    format!("base-{}-{}", Digest::of(host).short(), bundle::part_name(index))
}

pub fn cut_key(host: &str) -> String {
    format!("{CUT_PREFIX}{}", Digest::of(host).short())
}

pub fn metadata(name: &UserName) -> ObjectMeta {
    let mut metadata = labelled(&object_name(name), None);
    metadata.labels.get_or_insert_default().insert(WORKSTATION.to_owned(), object_name(name));
    metadata
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Checked, Namespace};

    #[test]
    fn every_account_gets_a_name_of_its_own_that_a_stateful_set_can_have() {
        let accounts = ["a-b", "a_b", "a.b", "a-", "_", &format!("a{}", "_".repeat(31))];
        let names = accounts.map(|account| object_name(&UserName::parse(account).unwrap()));
        assert_eq!(names[0], "workstation-a-b");
        assert_eq!(std::collections::BTreeSet::from(names.clone()).len(), names.len());
        // The controller adds 11 characters for a label, which holds 63.
        assert!(names.iter().all(|name| name.len() <= 52 && Namespace::parse(name).is_ok()), "{names:?}");
    }
}
