# Written by `safeswarm tune`: 18 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1, guarded.
# Scores on 24 further episodes a scene: the centre 1.1822, trial 15 dropped, trial 3 1.1822, the incumbent dropped, the default dropped.
# This is the centre.
defaults:
- /controller/oc_npo@_here_
- /filter/joint_plan
- /filter/delay_predictor
- /filter/wind_offset
- /filter/guard
- _self_
step: 0.1381514586072423
temperature: 2.985967399724573
noise_level: 1.252894847496664
neighbours: coasting
guide: true
filters:
  guard:
    movers: false
