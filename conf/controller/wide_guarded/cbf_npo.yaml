# Written by `safeswarm tune`: 18 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1, guarded.
# Scores on 24 further episodes a scene: the centre 1.1816, trial 7 dropped, trial 15 dropped, the incumbent dropped, the default dropped.
# This is the centre.
defaults:
- /controller/cbf_npo@_here_
- /filter/joint_plan
- /filter/delay_predictor
- /filter/wind_offset
- /filter/guard
- _self_
step: 0.22985558015643148
temperature: 3.516930115509283
noise_level: 0.8422792368031926
neighbours: coasting
guide: true
filters:
  cbf:
    k1: 3.0071037901029447
    k2: 0.5796303489808485
    margin: 1.0344914662000615
  guard:
    movers: false
