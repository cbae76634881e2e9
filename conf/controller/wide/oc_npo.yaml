# Written by `safeswarm tune`: 36 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1.
# Scores on 24 further episodes a scene: the centre -0.1711, trial 5 -0.1302, trial 34 dropped, the incumbent dropped, the default dropped.
# This is trial 5.
# Refined on 64 other episodes a scene: trial 5 -0.0721, then noise_level=1.25 -0.0183.
defaults:
- /controller/oc_npo@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
step: 0.13415767748841567
temperature: 0.3045741456710766
noise_level: 1.25
neighbours: coasting
guide: true
