# Written by `safeswarm tune`: 18 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1, guarded.
# Scores on 24 further episodes a scene: the centre 1.1512, trial 3 dropped, trial 7 dropped, the incumbent dropped, the default dropped.
# This is the centre.
defaults:
- /controller/bas_literal@_here_
- /filter/joint_plan
- /filter/delay_predictor
- /filter/wind_offset
- /filter/guard
- _self_
costs:
  barrier:
    weight: 0.13226222689714576
temperature: 0.49605393364999495
filters:
  guard:
    movers: false
