# Section V-C, scaled like hrw.yaml. The paper does not say how much of the
# traffic is biased, or how fast that changes.
title: Adaptive HRW, 10 links on 6 workers, biased to one
duration: 600ms
warm_up: 20ms
schedulers: [hrw, hrw-static]
costs: stated
workers: 6
cost: 2728ns
queue_limit: 2202
tuning: {hrw_interval: 1ms, hrw_hash: fibonacci}
# The paper charges nothing for a drop, or for moving a flow.
drop_cost: 0
move_cost: 0
traffic:
  - copies: 10
    walk: {least: 50kpps, most: 366.6kpps, step: 66.7kpps, every: 15ms}
    flows: 31000
    flow_length: 4
    keys: normal
    bias: {worker: 0, peak: 0.5, period: 600ms}
