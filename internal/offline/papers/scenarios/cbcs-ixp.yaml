# Table 4: four microengines at 600 MHz, where a cycle is 5/3 ns, and 50 Mbit/s
# in and out. The paper gives no rate for each flow. Here all have the same, and
# together they fill 97% of the link.
title: CBCS, Table 4
duration: 3s
schedulers: [cbcs, drr-split]
workers: 4
link: 50Mbit
classes:
  - {name: high cpu low bw, cost: 5us}
  - {name: low cpu high bw, cost: 177ns}
  - {name: medium, cost: 2.5us}
  - {name: low cpu low bw, cost: 177ns}
  - {name: high cpu high bw, cost: 5us}
# The paper charges nothing for a drop, or for moving a flow.
drop_cost: 0
move_cost: 0
traffic:
  - {class: high cpu low bw, copies: 4, rate: 4499pps, size: 42-48, cost_spread: 0.2}
  - {class: low cpu high bw, copies: 4, rate: 4499pps, size: 120-127, cost_spread: 0.26}
  - {class: medium, copies: 2, rate: 4499pps, size: 80-88, cost_spread: 0.2}
  - {class: low cpu low bw, copies: 3, rate: 4499pps, size: 42-48, cost_spread: 0.26}
  - {class: high cpu high bw, copies: 3, rate: 4499pps, size: 120-127, cost_spread: 0.2}
