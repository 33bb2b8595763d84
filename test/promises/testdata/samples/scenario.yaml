# A scenario as the release read it. It overloads the workers, so that drops show.
title: Sample
seed: 7
duration: 5ms
warm_up: 1ms
schedulers: [rr]
tuning: {granularity: 1}
order: flow
queue_limit: 64
costs: stated
workers:
  count: [2]
  speeds: [1, 0.5]
  ring: 16
  horizon: 100us
  exclusive: false
  changes: [{at: 2ms, worker: 1, speed: 1}]
cost: 2us+3ns/byte
dispatcher: 10ns
transmitter: 10ns
link: {rate: 10Gbit, queue: 64, horizon: 100us}
classes:
  - {name: gold, weight: 2, cost: 5us}
  - {name: rest, rates: [1Gbit, 500Mbit]}
traffic:
  - name: mice
    class: gold
    copies: 2
    rate: 1Mpps
    arrivals: steady
    size: imix
    flows: 100
    zipf: 1
    burst: 4
    same_flow: 0.5
    flow_length: 50
    keys: normal
    cost: 3us
    cost_spread: 0.1
    error_rate: 0.1
    error_size: 0.2
    resize: 0.5-2
    bias: {worker: 0, peak: 0.5, period: 2ms}
  - {name: bulk, rate: backlogged, backlog: 8, size: 40-1500}
  - {name: walker, size: exponential 512, walk: {least: 10kpps, most: 50kpps, step: 10kpps, every: 1ms}}
  - {name: recorded, capture: whole.pcap, rate: 10Mbit}
