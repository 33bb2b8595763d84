# Section V-B. The paper's whole trace is waiting from the start; here each
# class has 4000 packets waiting at any time.
title: LP-M, matrix (4)
duration: 200s
schedulers: [lp-m, drr-m, srr-m]
order: "off"
costs: stated
queue_limit: 16384
classes:
  - {name: class 1, weight: 40, rates: [0.8 MB/s, 0.6 MB/s, 0.4 MB/s]}
  - {name: class 2, weight: 25, rates: [0.6 MB/s, 0.5 MB/s, 0.8 MB/s]}
  - {name: class 3, weight: 20, rates: [0.5 MB/s, 0.9 MB/s, 0.6 MB/s]}
  - {name: class 4, weight: 15, rates: [0.8 MB/s, 0.6 MB/s, 0.5 MB/s]}
# The paper charges nothing for a drop, or for moving a flow.
drop_cost: 0
move_cost: 0
traffic:
  - &class {class: class 1, rate: backlogged, backlog: 4000, flows: 1000, burst: 16, size: 40-1500}
  - {<<: *class, class: class 2}
  - {<<: *class, class: class 3}
  - {<<: *class, class: class 4}
