# Ours: barrier-state MPPI, a joint plan where agents block each other, delay and wind filters, and the guard.
defaults:
  - /core/bas_guard
  - /cost/barrier
  - /cost/discrete_cbf
  - /filter/joint_plan
  - /filter/delay_predictor
  - /filter/wind_offset
  - /filter/guard
  - _self_

name: bas_guard
samples: 128
horizon: 18
warm_start: true
step: 0.2
temperature: 2.0
noise_level: 0.9
neighbours: plans
guide: true
margin: 0.1
mover_horizon: 1.33
mover_margin: 1.5
pair_margin: 2.5
costs:
  goal:
    final: 10.0
  barrier:
    weight: 100.0
    indicator: 0.0
    floor: 0.5
    reference: far
  discrete_cbf:  # with alpha 0 it charges the depth of a violation, where the barrier has levelled off
    weight: 5000.0
    alpha: 0.0
filters:
  guard:
    movers: false
outermost_filters: [delay_predictor, wind_offset, guard]  # a filter that is added goes inside these
search:
  step: {low: 0.1, high: 0.4}
  temperature: {low: 1.0, high: 30.0, log: true}
  noise_level: {low: 0.4, high: 1.2}
  margin: {low: 0.0, high: 1.5}
  pair_margin: {low: 0.0, high: 3.0}
  costs.barrier.weight: {low: 10.0, high: 10000.0, log: true}
