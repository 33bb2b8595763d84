groups:
  - name: braid
    rules:
      - alert: BraidDown
        expr: up{job="braid"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "braid on {{ $labels.instance }} does not answer."
      - alert: BraidPortDown
        expr: braid_port_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Port {{ $labels.port }} is not attached. The log says why."
      - alert: BraidWorkerStalls
        expr: increase(braid_worker_stalls_total[5m]) > 0 or braid_worker_up == 0
        labels: {severity: warning}
        annotations:
          summary: "Worker {{ $labels.worker }} has stalled. Check what else runs on its CPU."
      - alert: BraidStagePanics
        expr: increase(braid_stage_panics_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A stage has panicked. The log has the stack."
      - alert: BraidDropping
        expr: >-
          sum by (instance, reason) (rate(braid_dropped_packets_total{reason!~"filter|inspect|blackhole|fragment_held"}[5m]))
          > on (instance) group_left 0.01 * sum by (instance) (rate(braid_rx_packets_total[5m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of packets are dropped as {{ $labels.reason }}. Run braid trace --lost."
      - alert: BraidPunting
        expr: >-
          sum by (instance, reason) (rate(braid_punted_packets_total[5m]))
          > on (instance) group_left 100 + 0.1 * sum by (instance) (rate(braid_rx_packets_total[5m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over 10% of packets take the slow path through Linux as {{ $labels.reason }}."
      - alert: BraidReceiveOverrun
        expr: sum by (instance, port) (rate(braid_xsk_rx_ring_full_packets_total[5m]) + rate(braid_xsk_rx_dropped_packets_total[5m])) > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The dispatcher does not keep up with port {{ $labels.port }}."
      - alert: BraidReloadRefused
        expr: increase(braid_reloads_total{result="refused"}[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A config was refused, and the old one is running."
      - alert: BraidTunnelKeyNearsEnd
        expr: braid_tunnel_sequence_used_ratio >= 0.75
        labels: {severity: critical}
        annotations:
          summary: "The {{ $labels.direction }} key of tunnel {{ $labels.tunnel }} nears its last sequence number. Change it, and turn ESN on."
      - alert: BraidTunnelErrors
        expr: >-
          rate(braid_tunnel_errors_total[5m]) > 1 + 0.01 * rate(braid_tunnel_packets_total[5m])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Tunnel {{ $labels.tunnel }} refuses over 1% of its {{ $labels.direction }} packets. Run braid trace --lost."
      - alert: BraidTunnelSilent
        expr: >-
          rate(braid_tunnel_packets_total{direction="out"}[2m]) > 0
          and ignoring (direction) rate(braid_tunnel_packets_total{direction="in"}[2m]) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Tunnel {{ $labels.tunnel }} sends, but gets nothing back. Check its peer."
      - alert: BraidConnectionTableFull
        expr: braid_connection_table_entries > 0.9 * braid_connection_table_capacity
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The table of connections is over 90% full. Raise connections in the config, and restart braid."
      - alert: BraidFirewallUnreadable
        expr: braid_firewall_unreadable == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "All traffic is left to Linux, as braid cannot read the firewall. braid status says why."
      - alert: BraidConntrackOverruns
        expr: increase(braid_conntrack_overruns_total[5m]) > 3
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Conntrack's events keep getting lost, and each time all connections go back to Linux."
