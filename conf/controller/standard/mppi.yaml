# Written by `safeswarm tune`: 36 trials of 4 episodes a scene, with seed=0.
# Scenes: those of standard v1.
# Scores on 12 further episodes a scene: the centre 0.8697, trial 23 0.8838, trial 17 0.8941, the incumbent 0.9596, the default 0.9143.
# This is the incumbent.
# Refined on 32 other episodes a scene: the incumbent 1.0199, and no move was kept.
defaults:
- /controller/mppi@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  penalty:
    weight: 538974.8196568298
step: 0.25
temperature: 29.352962945860867
noise_level: 0.9227056049217165
margin: 1.058782034094477
pair_margin: 1.9403663520964445
