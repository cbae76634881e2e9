# ORCA on the RVO2 library, with a velocity tracker (docs/controllers.md). Needs safeswarm[orca].
defaults:
  - /core/orca
  - _self_

name: orca

search:
  speed: {low: 0.4, high: 1.4}
  gain: {low: 1.5, high: 8.0, log: true}
  turn: {low: 1.5, high: 8.0, log: true}
  preview: {low: 0.0, high: 2.0}
  time_horizon: {low: 1.5, high: 12.0, log: true}
  obstacle_horizon: {low: 0.5, high: 5.0, log: true}
  margin: {low: 0.2, high: 2.5}
  pair_margin: {low: 0.5, high: 5.0}
  veer: {low: 0.0, high: 0.8}
