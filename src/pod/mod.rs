//! What passes between a host and a pod, and where it lies in the pod.

pub mod bundle;
pub mod courier;
mod frames;
pub mod launch;
pub mod order;
pub mod parcel;
pub mod standing;

use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::model::{Login, Mark};

/// The hidden subcommand.
pub const COMMAND: &str = "__pod";
/// Where the package puts this program.
pub const PROGRAM: &str = "/usr/bin/provision-users";

/// The user's Secret.
pub const ORDER_DIR: &str = "/run/workstation-order";
/// The Secrets that hold the base.
pub const BUNDLE_DIR: &str = "/run/workstation-base";
pub const RUN_DIR: &str = "/run/workstation";
/// It exists once the home is fit to work in.
pub const READY: &str = "/run/workstation/ready";
/// The digest of the spec that this pod was made from.
pub const SPEC: &str = "/etc/workstation-pod";

/// A file of the Secret, and where it is mounted. Gemini CLI obeys it only if it and each folder above it are root's,
/// which a pod's /etc is not. Mounted by itself, it stays as it was until the pod's next start.
pub const GEMINI_DEFAULTS: (&str, &str) = ("gemini-defaults.json", "/usr/share/provision-users/gemini-defaults.json");

/// The whole volume, which the user never sees: only the home in it, and [`STATE_FOLDER`].
pub const VOLUME: &str = "/volume";
/// No account can have this name.
pub const STATE_FOLDER: &str = ".provision-users";
/// The image's root is read-only, so the pod works on copies of these. Each has the name of its volume.
pub const COPIED: [(&str, &str); 2] = [("etc", "/etc"), ("bin", "/usr/local/bin")];
/// Where those copies are filled.
pub const SEED_DIR: &str = "/seed";

/// Whose a volume is. The mark outlasts a change of login, and the login outlasts the claim.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Tenant {
    pub mark: Mark,
    pub login: Login,
}

pub fn is_inside() -> bool {
    Path::new(SPEC).exists()
}
