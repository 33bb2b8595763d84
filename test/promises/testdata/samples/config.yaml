# A config as the release read it. With the other samples, it uses every key.
ports: [eth1, {name: eth2, rate: 950Mbit}]
listen: 127.0.0.1:9477
control: none
pprof: true
generic_xdp: true
force_copy: true
busy_poll: false
huge_pages: false
bypass_host_policy: true
scheduler: lp-m
tuning:
  granularity: 2
  dispatch_cost: 1ns/byte
  transmit_cost: 1ns/byte
  hrw_interval: 10ms
  hrw_hash: fibonacci
  admit_upper: 2ms
  admit_lower: 1ms
order: strict
queue_limit: 1024
workers: 2
cpus: 0
emulate: 2us+3ns/byte
worker_speeds: [1, 0.5]
state_dir: state
tunnels:
  - name: peer
    local: 198.18.2.1
    remote: 198.18.2.2
    local_networks: [198.18.0.0/24, "2001:db8::/64"]
    remote_networks: [198.18.1.0/24, "2001:db8:1::/64"]
    out: {spi: 0x100, key_file: out.key}
    in: {spi: 0x101, key_file: in.key}
    esn: true
    replay_window: 1024
    mtu: 1400
classes:
  - name: telnet
    match: {port: eth1, src: 198.18.0.0/24, dst: 198.19.0.1, protocol: tcp, src_port: 1024-65535, dst_port: [23, 992]}
    action: drop
  - name: voice
    match: {dscp: ef}
    floor: 1Mbit
    target: 10Mbit
  - name: sent
    match: {dst: 198.18.1.0/24}
    weight: 2
    emulate: 5us
    stages:
      - inspect: {patterns: [secret], hex: [deadbeef], action: count}
      - encrypt: peer
  - name: received
    stages:
      - decrypt: peer
