# bas_guard with no more care among moving obstacles than elsewhere.
defaults:
  - /controller/bas_guard@_here_
  - _self_

name: no_mover_care
mover_step: 1.0
mover_horizon: 1.0
mover_samples: 1
mover_margin: 0.0
