# Section V-B, with a quarter of the paper's packets and flows, so that it runs
# in seconds. A link's rate walks between 3000 and 22,000 packets in 15 ms, and
# a worker has the capacity of a full link. Its queue holds one interval of work.
# The mean load is 92%, and a run is short, so only some seeds reach overload.
title: Adaptive HRW, 26 links on 16 workers
duration: 80ms
warm_up: 20ms
schedulers: [hrw, hrw-static]
costs: stated
workers: 16
cost: 2728ns
queue_limit: 5872
tuning: {hrw_interval: 1ms, hrw_hash: fibonacci}
# The paper charges nothing for a drop, or for moving a flow.
drop_cost: 0
move_cost: 0
traffic:
  - copies: 26
    walk: {least: 50kpps, most: 366.6kpps, step: 66.7kpps, every: 15ms}
    flows: 31000
    flow_length: 4
    keys: normal
