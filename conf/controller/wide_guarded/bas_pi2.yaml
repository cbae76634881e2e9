# Written by `safeswarm tune`: 18 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1, guarded.
# Scores on 24 further episodes a scene: the centre 1.1823, trial 5 1.1825, trial 18 dropped, the incumbent dropped, the default dropped.
# This is trial 5.
defaults:
- /controller/bas_pi2@_here_
- /filter/joint_plan
- /filter/delay_predictor
- /filter/wind_offset
- /filter/guard
- _self_
costs:
  barrier:
    weight: 17.215339784367632
step: 0.12885433221931364
temperature: 6.993888582736199
noise_level: 0.6833835996385753
margin: 1.0066968196004886
pair_margin: 0.06356049644368023
filters:
  guard:
    movers: false
