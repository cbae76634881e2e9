# Written by `safeswarm tune`: 36 trials of 4 episodes a scene, with seed=0.
# Scenes: those of standard v1.
# Scores on 12 further episodes a scene: the centre -0.3185, trial 36 -0.3179, trial 12 -0.3195, the incumbent -0.3192, the default dropped.
# This is trial 36.
# Refined on 32 other episodes a scene: trial 36 -0.3073, and no move was kept.
defaults:
- /controller/bas_literal@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  barrier:
    weight: 971.966812782668
temperature: 0.59905666506754
