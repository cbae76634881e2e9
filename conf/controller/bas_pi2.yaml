# `bas_mppi`'s problem and samples, with PI²'s update: each segment is weighed by its own cost to go.
defaults:
  - /core/pi2
  - bas_mppi
  - _self_

name: bas_pi2
type: pi2  # bas_mppi names the plain core
