# Written by `safeswarm tune`: 36 trials of 3 episodes a scene, with seed=0.
# Scenes: those of hard v1.
# Scores on 9 further episodes a scene: the centre 0.4176, trial 10 dropped, trial 14 dropped, the incumbent dropped, the default dropped.
# This is the centre.
# Refined on 24 other episodes a scene: the centre 0.3221, and no move was kept.
defaults:
- /controller/mppi@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  penalty:
    weight: 699.1216312474974
step: 0.14195240072610313
temperature: 25.917032870818847
noise_level: 0.5163477922962278
margin: 1.1195473045803006
pair_margin: 0.29405097417851583
