# `bas_mppi`'s problem and samples, with REPS's update: a bound on the weights' divergence chooses their temperature.
defaults:
  - /core/reps
  - bas_mppi
  - _self_

name: bas_reps
type: reps  # bas_mppi names the plain core
search:
  kl_bound: {low: 0.5, high: 5.0}
