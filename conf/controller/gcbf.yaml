# GCBF+ with its authors' double-integrator weights, which `controller.weights=PATH` names (docs/controllers.md).
defaults:
  - /core/gcbf
  - _self_

name: gcbf

search:
  goal_range: {low: 1.0, high: 10.0, log: true}
