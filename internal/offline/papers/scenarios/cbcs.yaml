# Table 1, overloaded: each flow asks for more than its share. Sizes, costs and
# resize factors are drawn evenly and independently from the table's ranges.
# The paper gives no queue sizes. These hold about a second.
title: CBCS, Table 1
duration: 300s
warm_up: 10s
schedulers: [cbcs, drr-split]
workers: 1
link: {rate: 10Mbit, queue: 128, horizon: 1s}
queue_limit: 65536
tuning: {admit_upper: 1s, admit_lower: 800ms}
classes:
  - {name: mpeg2, cost: 25ms}
  - {name: decryption, cost: 2ms}
  - {name: encryption, cost: 2ms}
# The paper charges nothing for a drop, or for moving a flow.
drop_cost: 0
move_cost: 0
traffic:
  - {class: mpeg2, copies: 10, rate: 5pps, size: 1500-24000, cost_spread: 0.6, resize: 0.11-0.36}
  - {class: decryption, copies: 10, rate: 40pps, size: 4000-16000, cost_spread: 0.5, resize: 0.25}
  - {class: encryption, copies: 10, rate: 40pps, size: 1000-8000, cost_spread: 0.5, resize: 4}
