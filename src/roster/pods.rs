//! The `pods` section.

use schemars::{Schema, SchemaGenerator, json_schema};

use super::decode::{Between, Decode, Reader, section};
use super::yaml::Node;
use crate::model::{ImageName, Namespace, Problem, Runtime, StorageClass, quoted};

section! {
    Pods {
        /// The namespace that manifests/rbac/pods.yaml makes; `workstations` without it.
        namespace: Namespace = Namespace::of("workstations"),
        /// The image that `packaging/build-image` built.
        image: ImageName,
        /// The size of each new home; 20 without it.
        storage_gb: Between<1, 65_536> = Between(20),
        /// The class of each new home's volume; the cluster's default without it.
        storage_class: Option<StorageClass>,
        /// What each pod reserves, and may use; 4096 without it.
        memory_mb: Between<256, 16_777_216> = Between(4096),
        /// How many cores each pod may use, such as 2 or 0.5; 2 without it.
        cpus: Millicores = Millicores(2000),
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Millicores(pub u32);

impl Decode for Millicores {
    fn decode(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        reader.parse(node, |text| {
            let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
            let digits = Some(format!("{whole}{fraction:0<3}")).filter(|_| fraction.len() <= 3);
            let count = digits.and_then(|digits| digits.parse().ok()).filter(|count| (100..=1_024_000).contains(count));
            let cause = || format!("{} is not a number of cores from 0.1 to 1024", quoted(text));
            count.map(Self).ok_or_else(|| Problem::new(cause(), "write it as `2` or `0.5`"))
        })
    }

    fn schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "number", "minimum": 0.1, "maximum": 1024})
    }
}

impl Decode for Runtime {
    fn decode(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        reader.choice(node, &[("host", Self::Host), ("pod", Self::Pod)])
    }

    fn schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"enum": [Self::Host, Self::Pod]})
    }
}
