# What the warm-started, receding-horizon samplers share.
defaults:
  - /core/path_integral
  - _self_

samples: 256
horizon: 24
step: 0.25
warm_start: true
temperature: 5.0
noise_level: 0.8
neighbours: coasting
guide: true
search:
  step: {low: 0.1, high: 0.4}
  temperature: {low: 1.0, high: 30.0, log: true}
  noise_level: {low: 0.4, high: 1.2}
  margin: {low: 0.1, high: 1.5}
  pair_margin: {low: 0.0, high: 3.0}
