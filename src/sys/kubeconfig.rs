//! Which of the clusters in root's kubeconfig the roster means.

use serde_json::Value;

use crate::model::Problem;

pub const REMEDY: &str = "check it with `kubectl config view --minify`, or give `server` and `ca_file` in the roster";

#[derive(Debug)]
pub struct Choice {
    pub context: Option<String>,
    cluster: Value,
    /// It has several, and the roster names none of them.
    pub is_guess: bool,
}

impl Choice {
    /// The one at `server`, or else that of the current context.
    pub fn of(text: &str, server: Option<&str>) -> Result<Self, Problem> {
        // The parser's own message may quote a token.
        let config: Value = serde_yaml::from_str(text).map_err(|error| {
            let line = error.location().map_or(1, |place| place.line());
            Problem::new(format!("this is not YAML, from line {line}"), REMEDY)
        })?;
        let entries = |list: &str| config.get(list).and_then(Value::as_array).map_or(&[][..], Vec::as_slice);
        let (clusters, contexts) = (entries("clusters"), entries("contexts"));
        let cluster_of =
            |context: &Value| clusters.iter().find(|it| it.get("name") == context.pointer("/context/cluster"));
        let is_named = |cluster: &&Value| {
            let address = cluster.pointer("/cluster/server").and_then(Value::as_str);
            address.zip(server).is_some_and(|(one, other)| is_same_server(one, other))
        };
        let current = contexts.iter().find(|context| context.get("name") == config.get("current-context"));
        let current = current.or(contexts.first().filter(|_| contexts.len() == 1));
        let named =
            current.into_iter().chain(contexts).find(|context| cluster_of(context).is_some_and(|it| is_named(&it)));
        let context = named.or(current);
        let cluster = context.and_then(cluster_of).or(clusters.first().filter(|_| clusters.len() == 1));
        Ok(Self {
            context: context.and_then(|context| context.get("name")?.as_str()).map(str::to_owned),
            cluster: cluster.and_then(|cluster| cluster.get("cluster")).cloned().unwrap_or_default(),
            is_guess: named.is_none() && clusters.len() > 1,
        })
    }

    pub fn text(&self, key: &str) -> Option<&str> {
        self.cluster.get(key)?.as_str().filter(|value| !value.is_empty())
    }

    pub fn is_set(&self, key: &str) -> bool {
        self.cluster.get(key) == Some(&Value::Bool(true))
    }
}

pub fn is_same_server(one: &str, other: &str) -> bool {
    let parse = |address: &str| url::Url::parse(address.trim_end_matches('/')).ok();
    parse(one).is_some_and(|one| Some(one) == parse(other))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cluster_that_the_roster_names_outranks_the_current_context() {
        let text = "current-context: b\ncontexts: [{name: a, context: {cluster: a}}, {name: b, context: {cluster: b}}]\n\
                    clusters: [{name: a, cluster: {server: 'https://a:443'}}, {name: b, cluster: {server: 'https://b'}}]";
        for (server, context, is_guess) in
            [(Some("https://A/"), "a", false), (Some("https://c"), "b", true), (None, "b", true)]
        {
            let choice = Choice::of(text, server).unwrap();
            assert_eq!((choice.context.as_deref(), choice.is_guess), (Some(context), is_guess));
        }
    }
}
