# Written by `safeswarm tune`: 36 trials of 3 episodes a scene, with seed=0.
# Scenes: those of hard v1.
# Scores on 9 further episodes a scene: the centre 0.6652, trial 16 0.8801, trial 35 dropped, the incumbent dropped, the default dropped.
# This is trial 16.
# Refined on 24 other episodes a scene: trial 16 0.7117, and no move was kept.
defaults:
- /controller/shield_mppi@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  discrete_cbf:
    weight: 112.95592060361142
    alpha: 0.7325232055059652
step: 0.1170049448090299
temperature: 22.720524568193156
noise_level: 0.5450048208764656
margin: 0.3950550027165627
pair_margin: 1.225732205308737
