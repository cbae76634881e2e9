# Written by `safeswarm tune`: 36 trials of 3 episodes a scene, with seed=0.
# Scenes: those of hard v1.
# Scores on 9 further episodes a scene: the centre -0.4986, trial 34 -0.4992, trial 36 -0.4992, the incumbent -0.4989, the default -0.4991.
# This is the centre.
# Refined on 24 other episodes a scene: the centre -0.4996, and no move was kept.
defaults:
- /controller/bas_literal@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  barrier:
    weight: 476.0988878419419
temperature: 0.9317115091417166
