# Written by `safeswarm tune`: 36 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1.
# Scores on 24 further episodes a scene: the centre 1.0545, trial 30 1.0650, trial 31 dropped, the incumbent dropped, the default dropped.
# This is trial 30.
# Refined on 64 other episodes a scene: trial 30 1.0482, and no move was kept.
defaults:
- /controller/bas@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  barrier:
    weight: 30.12490153822355
step: 0.1655730587960919
temperature: 0.3587193542784982
noise_level: 1.0183989241369291
neighbours: coasting
margin: 0.18680804020184055
pair_margin: 0.43196207266881204
guide: true
