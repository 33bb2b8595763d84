# Section III. The experiments run this for each of the five values of
# same_flow, and average. The paper gives no flow count and no arrival rate:
# here 1000 flows keep 256 packets waiting.
title: PTE
duration: 100ms
schedulers: [pte, snm, flowhash, porr]
costs: stated
workers: [2, 4, 8, 12, 16, 20]
cost: 60ns/byte
queue_limit: 8192
# The paper charges nothing for a drop, or for moving a flow.
drop_cost: 0
move_cost: 0
traffic:
  - {rate: backlogged, flows: 1000, same_flow: 0.5, size: 50-1500}
