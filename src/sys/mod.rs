//! Files, processes and privilege: the only code that knows how Linux does them.

pub mod access;
pub mod dir;
pub mod files;
pub mod json;
pub mod kubeconfig;
pub mod lock;
pub mod memory;
pub mod mounts;
pub mod namespaces;
pub mod passwd;
pub mod pool;
pub mod privilege;
pub mod process;
pub mod processes;
pub mod raw;
pub mod sockets;
pub mod systemd;
pub mod tar;
pub mod text;
pub mod trust;
pub mod unit_files;
pub mod volumes;
