# Each alert is silent for ten healthy minutes, and fires in the next ten.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="braid",instance="r"}', values: 1x10 0x10}
    alert_rule_test:
      - {eval_time: 10m, alertname: BraidDown, exp_alerts: []}
      - eval_time: 20m
        alertname: BraidDown
        exp_alerts:
          - exp_labels: {severity: critical, instance: "r", job: "braid"}
            exp_annotations: {summary: "braid on r does not answer."}
  - interval: 1m
    input_series:
      - {series: 'braid_port_up{instance="r",port="eth1"}', values: 1x10 0x10}
    alert_rule_test:
      - {eval_time: 10m, alertname: BraidPortDown, exp_alerts: []}
      - eval_time: 20m
        alertname: BraidPortDown
        exp_alerts:
          - exp_labels: {severity: critical, instance: "r", port: "eth1"}
            exp_annotations: {summary: "Port eth1 is not attached. The log says why."}
  - interval: 1m
    input_series:
      - {series: 'braid_worker_stalls_total{instance="r",worker="1"}', values: 0x16 1x4}
    alert_rule_test:
      - {eval_time: 10m, alertname: BraidWorkerStalls, exp_alerts: []}
      - eval_time: 20m
        alertname: BraidWorkerStalls
        exp_alerts:
          - exp_labels: {severity: warning, instance: "r", worker: "1"}
            exp_annotations: {summary: "Worker 1 has stalled. Check what else runs on its CPU."}
  - interval: 1m
    input_series:
      - {series: 'braid_stage_panics_total{instance="r"}', values: 0x16 1x4}
    alert_rule_test:
      - {eval_time: 10m, alertname: BraidStagePanics, exp_alerts: []}
      - eval_time: 20m
        alertname: BraidStagePanics
        exp_alerts:
          - exp_labels: {severity: warning, instance: "r"}
            exp_annotations: {summary: "A stage has panicked. The log has the stack."}
  - interval: 1m
    input_series:
      - {series: 'braid_rx_packets_total{instance="r",port="eth1"}', values: 0+1000x20}
      - {series: 'braid_dropped_packets_total{instance="r",reason="codel"}', values: 0+5x10 100+50x10}
      - {series: 'braid_dropped_packets_total{instance="r",reason="filter"}', values: 0+500x20}
    alert_rule_test:
      - {eval_time: 10m, alertname: BraidDropping, exp_alerts: []}
      - eval_time: 20m
        alertname: BraidDropping
        exp_alerts:
          - exp_labels: {severity: warning, instance: "r", reason: "codel"}
            exp_annotations: {summary: "Over 1% of packets are dropped as codel. Run braid trace --lost."}
  - interval: 1m
    input_series:
      - {series: 'braid_rx_packets_total{instance="r",port="eth1"}', values: 0+100000x20}
      - {series: 'braid_punted_packets_total{instance="r",reason="other_egress"}', values: 0+100x10 51000+50000x10}
    alert_rule_test:
      - {eval_time: 10m, alertname: BraidPunting, exp_alerts: []}
      - eval_time: 20m
        alertname: BraidPunting
        exp_alerts:
          - exp_labels: {severity: warning, instance: "r", reason: "other_egress"}
            exp_annotations: {summary: "Over 10% of packets take the slow path through Linux as other_egress."}
  - interval: 1m
    input_series:
      - {series: 'braid_xsk_rx_ring_full_packets_total{instance="r",port="eth1",queue="0"}', values: 0x10 6000+6000x10}
      - {series: 'braid_xsk_rx_dropped_packets_total{instance="r",port="eth1",queue="0"}', values: 0x21}
    alert_rule_test:
      - {eval_time: 10m, alertname: BraidReceiveOverrun, exp_alerts: []}
      - eval_time: 20m
        alertname: BraidReceiveOverrun
        exp_alerts:
          - exp_labels: {severity: warning, instance: "r", port: "eth1"}
            exp_annotations: {summary: "The dispatcher does not keep up with port eth1."}
  - interval: 1m
    input_series:
      - {series: 'braid_reloads_total{instance="r",result="refused"}', values: 0x16 1x4}
    alert_rule_test:
      - {eval_time: 10m, alertname: BraidReloadRefused, exp_alerts: []}
      - eval_time: 20m
        alertname: BraidReloadRefused
        exp_alerts:
          - exp_labels: {severity: warning, instance: "r", result: "refused"}
            exp_annotations: {summary: "A config was refused, and the old one is running."}
  - interval: 1m
    input_series:
      - {series: 'braid_tunnel_sequence_used_ratio{instance="r",source="config",tunnel="b",direction="out"}', values: 0.7x10 0.8x10}
    alert_rule_test:
      - {eval_time: 10m, alertname: BraidTunnelKeyNearsEnd, exp_alerts: []}
      - eval_time: 20m
        alertname: BraidTunnelKeyNearsEnd
        exp_alerts:
          - exp_labels: {severity: critical, instance: "r", source: "config", tunnel: "b", direction: "out"}
            exp_annotations: {summary: "The out key of tunnel b nears its last sequence number. Change it, and turn ESN on."}
  - interval: 1m
    input_series:
      - {series: 'braid_tunnel_errors_total{instance="r",source="config",tunnel="b",direction="in"}', values: 0+100x10 7000+6000x10}
      - {series: 'braid_tunnel_packets_total{instance="r",source="config",tunnel="b",direction="in"}', values: 0+60000x21}
    alert_rule_test:
      - {eval_time: 10m, alertname: BraidTunnelErrors, exp_alerts: []}
      - eval_time: 20m
        alertname: BraidTunnelErrors
        exp_alerts:
          - exp_labels: {severity: warning, instance: "r", source: "config", tunnel: "b", direction: "in"}
            exp_annotations: {summary: "Tunnel b refuses over 1% of its in packets. Run braid trace --lost."}
  - interval: 1m
    input_series:
      - {series: 'braid_tunnel_packets_total{instance="r",source="config",tunnel="b",direction="out"}', values: 0+600x20}
      - {series: 'braid_tunnel_packets_total{instance="r",source="config",tunnel="b",direction="in"}', values: 0+600x10 6000x10}
    alert_rule_test:
      - {eval_time: 10m, alertname: BraidTunnelSilent, exp_alerts: []}
      - eval_time: 20m
        alertname: BraidTunnelSilent
        exp_alerts:
          - exp_labels: {severity: warning, instance: "r", source: "config", tunnel: "b", direction: "out"}
            exp_annotations: {summary: "Tunnel b sends, but gets nothing back. Check its peer."}
  - interval: 1m
    input_series:
      - {series: 'braid_connection_table_entries{instance="r"}', values: 800x10 950x10}
      - {series: 'braid_connection_table_capacity{instance="r"}', values: 1000x21}
    alert_rule_test:
      - {eval_time: 10m, alertname: BraidConnectionTableFull, exp_alerts: []}
      - eval_time: 20m
        alertname: BraidConnectionTableFull
        exp_alerts:
          - exp_labels: {severity: warning, instance: "r"}
            exp_annotations: {summary: "The table of connections is over 90% full. Raise connections in the config, and restart braid."}
  - interval: 1m
    input_series:
      - {series: 'braid_firewall_unreadable{instance="r"}', values: 0x10 1x10}
    alert_rule_test:
      - {eval_time: 10m, alertname: BraidFirewallUnreadable, exp_alerts: []}
      - eval_time: 20m
        alertname: BraidFirewallUnreadable
        exp_alerts:
          - exp_labels: {severity: warning, instance: "r"}
            exp_annotations: {summary: "All traffic is left to Linux, as braid cannot read the firewall. braid status says why."}
  - interval: 1m
    input_series:
      - {series: 'braid_conntrack_overruns_total{instance="r"}', values: 0x7 1x2 2+2x10}
    alert_rule_test:
      - {eval_time: 10m, alertname: BraidConntrackOverruns, exp_alerts: []}
      - eval_time: 20m
        alertname: BraidConntrackOverruns
        exp_alerts:
          - exp_labels: {severity: warning, instance: "r"}
            exp_annotations: {summary: "Conntrack's events keep getting lost, and each time all connections go back to Linux."}
