# Written by `safeswarm tune`: 36 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1.
# Scores on 24 further episodes a scene: the centre 1.1532, trial 19 dropped, trial 31 dropped, the incumbent dropped, the default dropped.
# This is the centre.
defaults:
- /controller/bas_mppi@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  barrier:
    weight: 18.842084825815252
step: 0.13738947635198928
temperature: 3.615598888551246
noise_level: 0.48304205433921893
margin: 0.4618577137259679
pair_margin: 1.643882228488411
