# Section 6.3: six flows that arrive at the same rate, more than any can get.
title: Ordered Round-Robin, reservations
duration: 30s
schedulers: porr
order: "off"
costs: stated
workers: {count: 8, exclusive: true}
cost: 6us/byte
dispatcher: 1us/byte
transmitter: 1us/byte
classes:
  - {name: a, reservation: 0.3}
  - {name: b, reservation: 0.3}
  - {name: c, reservation: 0.1}
  - {name: d, reservation: 0.1}
  - {name: e, reservation: 0.1}
  - {name: f, reservation: 0.1}
# The paper charges nothing for a drop, or for moving a flow.
drop_cost: 0
move_cost: 0
traffic:
  - &flow {class: a, rate: 500 kB/s, size: 20-1500}
  - {<<: *flow, class: b}
  - {<<: *flow, class: c}
  - {<<: *flow, class: d}
  - {<<: *flow, class: e}
  - {<<: *flow, class: f}
