# Written by `safeswarm tune`: 36 trials of 4 episodes a scene, with seed=0.
# Scenes: those of standard v1.
# Scores on 12 further episodes a scene: the centre 1.1826, trial 33 1.1970, trial 35 1.1971, the incumbent dropped, the default dropped.
# This is trial 35.
defaults:
- /controller/bas_shield@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  barrier:
    weight: 1784.3970180448546
step: 0.2155915453815927
temperature: 1.6046021306030707
noise_level: 0.626772434073144
margin: 0.17369410465955223
pair_margin: 2.3371166452936323
