# Written by `safeswarm tune`: 36 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1.
# Scores on 24 further episodes a scene: the centre 1.0714, trial 35 1.0872, trial 36 dropped, the incumbent dropped, the default dropped.
# This is trial 35.
# Refined on 64 other episodes a scene: trial 35 1.0944, and no move was kept.
defaults:
- /controller/mppi@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  penalty:
    weight: 4710.318540915354
step: 0.17558417697992262
temperature: 8.172990095549434
noise_level: 0.4204741060494499
margin: 1.0396212417307857
pair_margin: 2.180794317764421
