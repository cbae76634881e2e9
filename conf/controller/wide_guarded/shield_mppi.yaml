# Written by `safeswarm tune`: 18 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1, guarded.
# Scores on 24 further episodes a scene: the centre 1.1825, trial 13 dropped, trial 11 dropped, the incumbent dropped, the default dropped.
# This is the centre.
defaults:
- /controller/shield_mppi@_here_
- /filter/joint_plan
- /filter/delay_predictor
- /filter/wind_offset
- /filter/guard
- _self_
costs:
  discrete_cbf:
    weight: 11.006992141773193
    alpha: 0.1502866842018483
step: 0.16402479200890976
temperature: 1.2242550424107266
noise_level: 0.7780569906655636
margin: 0.9075325486271687
pair_margin: 2.5014925693981165
filters:
  guard:
    movers: false
