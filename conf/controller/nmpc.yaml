# Nonlinear MPC with discrete CBF constraints on CasADi (docs/controllers.md). Needs safeswarm[nmpc].
defaults:
  - /core/nmpc
  - _self_

name: nmpc

search:
  step: {low: 0.2, high: 0.8, log: true}
  speed: {low: 0.4, high: 1.4}
  decay: {low: 0.4, high: 4.0, log: true}
  effort: {low: 0.01, high: 1.0, log: true}
  damping: {low: 2.0, high: 80.0, log: true}
  discount: {low: 0.45, high: 0.95}
  margin: {low: 0.2, high: 2.5}
  pair_margin: {low: 0.0, high: 3.0}
