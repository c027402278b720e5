apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
address: 127.0.0.1
healthzPort: 0
tlsCertFile: /srv/node/server.pem
tlsPrivateKeyFile: /srv/node/server.key
authentication: {x509: {clientCAFile: /srv/node/ca.pem}, webhook: {enabled: false}}
authorization: {mode: AlwaysAllow}
containerRuntimeEndpoint: unix:///run/containerd/containerd.sock
# How soon a changed Secret shows in a pod. A real node takes a minute.
syncFrequency: 5s
resolvConf: ""
makeIPTablesUtilChains: false
# The machine is not the node's: its settings, its swap and its free space are none of the kubelet's business.
protectKernelDefaults: true
oomScoreAdj: 0
failSwapOn: false
evictionHard: {memory.available: 0%}
imageGCHighThresholdPercent: 100
