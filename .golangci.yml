version: "2"
run:
  tests: true
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - gocritic
    - intrange
    - misspell
    - nilerr
    - nolintlint
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign
  settings:
    depguard:
      # Each group of internal packages lists the parts of braid that it may import.
      # Tests may also use the lab. docs/architecture.md explains the groups.
      rules:
        base:
          files: ["**/internal/base/**", "!$test"]
          list-mode: lax
          allow: [braid/internal/base]
          deny: [{pkg: braid, desc: "base knows nothing of packets"}]
        pipeline:
          files: ["**/internal/pipeline/**", "!$test"]
          list-mode: lax
          allow: [braid/internal/base, braid/internal/pipeline, braid/packet, braid/workers, braid/scheduler, braid/reorder]
          deny: [{pkg: braid, desc: "pipeline is what the dataplane and the simulator share"}]
        stage:
          files: ["**/internal/stage/**", "!$test"]
          list-mode: lax
          allow: [braid/internal/base, braid/internal/stage, braid/packet, braid/workers]
          deny: [{pkg: braid, desc: "stage works on packets, and knows no config, scheduler or host"}]
        config:
          files: ["**/internal/config/**", "!$test"]
          list-mode: lax
          allow: [braid/internal/base, braid/internal/stage, braid/internal/config, braid/packet, braid/workers, braid/scheduler, braid/reorder, braid/dataplane]
          deny: [{pkg: braid, desc: "config leads from a file to classes and stages"}]
        linux:
          files: ["**/internal/linux/**", "!$test"]
          list-mode: lax
          allow: [braid/internal/base, braid/internal/stage, braid/internal/config, braid/internal/linux, braid/packet, braid/workers, braid/scheduler, braid/reorder, braid/dataplane, braid/telemetry, braid/bpf]
          deny: [{pkg: braid, desc: "linux talks to the kernel, and needs no lab or command line"}]
        offline:
          files: ["**/internal/offline/**", "!$test"]
          list-mode: lax
          allow: [braid/internal/base, braid/internal/pipeline, braid/internal/stage, braid/internal/config, braid/internal/offline, braid/packet, braid/workers, braid/scheduler, braid/reorder, braid/dataplane, braid/telemetry]
          deny: [{pkg: braid, desc: "offline needs no network"}]
        lab:
          files: ["**/internal/lab/**", "!$test"]
          list-mode: lax
          allow: [braid/internal/base, braid/internal/pipeline, braid/internal/stage, braid/internal/config, braid/internal/linux, braid/internal/offline, braid/internal/lab, braid/packet, braid/workers, braid/scheduler, braid/reorder, braid/dataplane, braid/telemetry, braid/bpf]
          deny: [{pkg: braid, desc: "lab makes its own networks, and knows no flags"}]
        public:
          files: ["${config-path}/packet/*.go", "${config-path}/workers/*.go", "${config-path}/scheduler/*.go", "${config-path}/reorder/*.go", "${config-path}/telemetry/*.go", "${config-path}/dataplane/*.go", "${config-path}/bpf/*.go", "!$test"]
          list-mode: lax
          allow: [braid/internal/base, braid/internal/pipeline, braid/packet, braid/workers, braid/scheduler, braid/reorder, braid/telemetry]
          deny: [{pkg: braid, desc: "the public packages stand on base and pipeline alone"}]
        kernel:
          files: ["$all", "!$test", "!**/internal/linux/**", "!**/internal/lab/**", "!${config-path}/bpf/*.go"]
          deny:
            - {pkg: github.com/vishvananda, desc: "only linux, lab and bpf talk to the kernel's network"}
            - {pkg: github.com/mdlayher, desc: "only linux, lab and bpf talk to the kernel's network"}
            - {pkg: github.com/cilium/ebpf, desc: "only linux, lab and bpf talk to the kernel's network"}
            - {pkg: github.com/google/nftables, desc: "only linux, lab and bpf talk to the kernel's network"}
            - {pkg: github.com/safchain/ethtool, desc: "only linux, lab and bpf talk to the kernel's network"}
            - {pkg: github.com/ti-mo, desc: "only linux, lab and bpf talk to the kernel's network"}
            - {pkg: braid/bpf, desc: "only linux, lab and bpf talk to the kernel's network"}
            - {pkg: net/http, desc: "only linux and lab open sockets"}
        flags:
          files: ["$all", "!$test", "!**/internal/cli/**"]
          deny:
            - {pkg: github.com/spf13, desc: "only cli has flags"}
    misspell:
      ignore-rules: [tos]
  exclusions:
    presets:
      - std-error-handling
formatters:
  enable:
    - gofmt
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
