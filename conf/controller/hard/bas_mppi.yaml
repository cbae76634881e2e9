# Written by `safeswarm tune`: 36 trials of 3 episodes a scene, with seed=0.
# Scenes: those of hard v1.
# Scores on 9 further episodes a scene: the centre 0.3065, trial 24 0.4723, trial 30 0.4937, the incumbent dropped, the default dropped.
# This is trial 30.
# Refined on 24 other episodes a scene: trial 30 0.4343, and no move was kept.
defaults:
- /controller/bas_mppi@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  barrier:
    weight: 24.868712024527664
step: 0.17160848790926203
temperature: 29.707802839484277
noise_level: 0.46424446284634163
margin: 0.874979475130565
pair_margin: 0.21680941743556137
