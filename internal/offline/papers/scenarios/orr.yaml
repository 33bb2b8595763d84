# Section 6.1, the homogeneous system. The paper gives no batch granularity and
# no run length for its simulations.
title: Ordered Round-Robin, equal workers
duration: 12s
schedulers: [porr, srr-orr, srr, rr]
order: "off"
costs: stated
workers:
  count: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 14, 16, 18, 20]
  exclusive: true
cost: 6us/byte
dispatcher: 1us/byte
transmitter: 1us/byte
tuning: {granularity: 3}
# The paper charges nothing for a drop, or for moving a flow.
drop_cost: 0
move_cost: 0
traffic:
  - {rate: backlogged, size: 20-1500}
