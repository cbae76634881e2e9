# Written by `safeswarm tune`: 18 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1, guarded.
# Scores on 24 further episodes a scene: the centre 1.1823, trial 9 dropped, trial 17 1.1823, the incumbent 1.1823, the default 1.1824.
# This is the default.
defaults:
- /controller/bas_mppi@_here_
- /filter/joint_plan
- /filter/delay_predictor
- /filter/wind_offset
- /filter/guard
- _self_
costs:
  barrier:
    weight: 100.0
step: 0.25
temperature: 5.0
noise_level: 0.65
margin: 0.5
pair_margin: 1.5
filters:
  guard:
    movers: false
