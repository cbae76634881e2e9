# Written by `safeswarm tune`: 18 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1, guarded.
# Scores on 24 further episodes a scene: the centre 1.1677, trial 18 1.1820, trial 3 1.1823, the incumbent 1.1823, the default dropped.
# This is the incumbent.
defaults:
- /controller/oc_npo@_here_
- /filter/joint_plan
- /filter/delay_predictor
- /filter/wind_offset
- /filter/guard
- _self_
step: 0.13415767748841567
temperature: 0.3045741456710766
noise_level: 0.9199427934930419
neighbours: coasting
guide: true
filters:
  guard:
    movers: false
