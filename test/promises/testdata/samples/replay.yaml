# Routes are for replay alone.
routes:
  - {prefix: 0.0.0.0/0, mac: "02:00:00:00:00:01", mtu: 1400}
  - {prefix: 198.19.0.0/16, type: blackhole}
classes:
  - {name: telnet, match: {dst_port: 23}, action: drop}
  - {name: rest, stages: [{inspect: {patterns: [secret]}}]}
