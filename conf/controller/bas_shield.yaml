# Ours: barrier-state MPPI that shares, refines and vets its plans and gives way, behind a last-resort CBF filter.
defaults:
  - /core/bas_shield
  - /cost/barrier
  - /cost/discrete_cbf
  - /filter/last_resort
  - _self_

name: bas_shield
samples: 128
horizon: 24
warm_start: true
step: 0.25
temperature: 3.0
noise_level: 0.9
neighbours: plans
guide: true
pair_margin: 2.0
costs:
  goal:
    final: 4.0
  barrier:
    weight: 100.0
    indicator: 0.0
    floor: 0.5
    reference: far
  discrete_cbf:  # with alpha 0 it charges the depth of a violation, where the barrier has levelled off
    weight: 5000.0
    alpha: 0.0
search:
  step: {low: 0.1, high: 0.4}
  temperature: {low: 1.0, high: 30.0, log: true}
  noise_level: {low: 0.4, high: 1.2}
  margin: {low: 0.1, high: 1.5}
  pair_margin: {low: 0.0, high: 3.0}
  costs.barrier.weight: {low: 10.0, high: 10000.0, log: true}
