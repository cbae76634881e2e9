# Written by `safeswarm tune`: 36 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1.
# Scores on 24 further episodes a scene: the centre 1.0237, trial 13 1.1405, trial 18 dropped, the incumbent dropped, the default dropped.
# This is trial 13.
# Refined on 64 other episodes a scene: trial 13 1.0800, and no move was kept.
defaults:
- /controller/bas_reps@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  barrier:
    weight: 13.044328104464162
step: 0.16575756357778682
temperature: 5.043369741189626
noise_level: 0.5833067916297721
margin: 0.4123517542787917
pair_margin: 2.388252144116659
kl_bound: 4.035771120289977
