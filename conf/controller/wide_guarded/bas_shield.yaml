# Written by `safeswarm tune`: 18 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1, guarded.
# Scores on 24 further episodes a scene: the centre 1.1822, trial 8 dropped, trial 15 1.1823, the incumbent dropped, the default dropped.
# This is trial 15.
defaults:
- /controller/bas_shield@_here_
- /filter/joint_plan
- /filter/delay_predictor
- /filter/wind_offset
- /filter/guard
- _self_
costs:
  barrier:
    weight: 429.6332163566959
step: 0.10816395529459062
temperature: 6.486646059719813
noise_level: 1.1931237795186977
margin: 1.327882699667577
pair_margin: 2.8859938689315014
filters:
  guard:
    movers: false
