# Written by `safeswarm tune`: 18 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1, guarded.
# Scores on 24 further episodes a scene: the centre 1.1820, trial 4 dropped, trial 15 dropped, the incumbent dropped, the default 1.1824.
# This is the default.
defaults:
- /controller/orca@_here_
- /filter/joint_plan
- /filter/delay_predictor
- /filter/wind_offset
- /filter/guard
- _self_
speed: 1.0
gain: 5.0
turn: 5.0
preview: 0.5
time_horizon: 3.0
obstacle_horizon: 2.0
margin: 1.0
pair_margin: 2.0
veer: 0.2
filters:
  guard:
    movers: false
