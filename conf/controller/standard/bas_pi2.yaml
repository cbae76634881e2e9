# Written by `safeswarm tune`: 36 trials of 4 episodes a scene, with seed=0.
# Scenes: those of standard v1.
# Scores on 12 further episodes a scene: the centre 0.9043, trial 36 0.9422, trial 32 0.9571, the incumbent 0.8879, the default 0.8879.
# This is trial 32.
# Refined on 32 other episodes a scene: trial 32 0.9929, then temperature=30.0 1.0651.
defaults:
- /controller/bas_pi2@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  barrier:
    weight: 17637.12749927995
step: 0.2637029792861051
temperature: 30.0
noise_level: 0.9365673431079384
margin: 0.31964274115339114
pair_margin: 0.1974533160093893
