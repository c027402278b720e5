# The programs that apt lacks, which `provision-users setup` puts in /usr/local/bin under these names.
# One comes from npm, or from a `url` whose download must match the `sha256` of the host's architecture.
claude: {npm: "@anthropic-ai/claude-code", version: 2.1.353}
codex: {npm: "@openai/codex", version: 0.177.3}
gemini: {npm: "@google/gemini-cli", version: 0.72.0}
# t3 needs a later Node than Debian 12 has. Native modules are built against this one.
node: {npm: node, version: 22.23.3}
# Debian's own npm links native modules to Debian's Node, and they crash any other.
npm: {npm: npm, version: 10.9.11}
playwright-mcp: {npm: "@playwright/mcp", version: 0.0.86}
t3: {npm: t3, version: 0.0.32}

kubectl:
  version: 1.35.1
  url: https://dl.k8s.io/release/v{version}/bin/linux/{arch}/kubectl
  sha256:
    amd64: 36e2f4ac66259232341dd7866952d64a958846470f6a9a6a813b9117bd965207
    arm64: 706256e21a4e9192ee62d1a007ac0bfcff2b0b26e92cc7baad487a6a5d08ff82
  only_with_kubernetes: true
kubectl-oidc_login:
  version: 1.36.4
  url: https://github.com/int128/kubelogin/releases/download/v{version}/kubelogin_linux_{arch}.zip
  member: kubelogin
  sha256:
    amd64: 9e8baeb4905d35a301304af2548324997add512fe94ab20e65993d167212bf85
    arm64: 669c2d3bcc6766351ad5a7b03971792b4e7a55117b335a12d9858d43a525d9dc
  only_with_kubernetes: true
# The gateway's terminal. For another architecture, change the file's name and add its checksum.
ttyd:
  version: 1.7.7
  url: https://github.com/tsl0922/ttyd/releases/download/{version}/ttyd.x86_64
  sha256: {amd64: 8a217c968aba172e0dbf3f34447218dc015bc4d5e59bf51db2f2cd12b7be4f55}
  only_with_gateway: true
