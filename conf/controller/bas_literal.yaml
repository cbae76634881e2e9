# The paper's method exactly as printed. Each key below is one difference from `bas`; docs/method.md gives the reasons.
defaults:
  - bas
  - _self_

name: bas_literal
noise_level: null
count_density: true
offsets: true
horizon: 8
hold: 1
swept: false
margin: 0.0
costs:
  barrier:
    floor: null
    combine: all
    reference: origin
    dynamics: euler
search:  # only what the paper leaves open
  noise_level: null
  neighbours: null
  guide: null
  step: null
  margin: null
  pair_margin: null
