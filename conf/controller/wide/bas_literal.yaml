# Written by `safeswarm tune`: 36 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1.
# Scores on 24 further episodes a scene: the centre -0.2777, trial 34 -0.2745, trial 28 dropped, the incumbent dropped, the default -0.2749.
# This is trial 34.
# Refined on 64 other episodes a scene: trial 34 -0.2456, and no move was kept.
defaults:
- /controller/bas_literal@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  barrier:
    weight: 26.49790582900195
temperature: 0.386842650878163
