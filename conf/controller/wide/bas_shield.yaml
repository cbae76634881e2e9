# Written by `safeswarm tune`: 36 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1.
# Scores on 24 further episodes a scene: the centre 1.1533, trial 36 1.1540, trial 16 1.1751, the incumbent 1.1757, the default 1.1757.
# This is the incumbent.
defaults:
- /controller/bas_shield@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  barrier:
    weight: 100.0
step: 0.25
temperature: 3.0
noise_level: 0.9
margin: 0.5
pair_margin: 2.0
