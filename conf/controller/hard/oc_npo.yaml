# Written by `safeswarm tune`: 36 trials of 3 episodes a scene, with seed=0.
# Scenes: those of hard v1.
# Scores on 9 further episodes a scene: the centre -0.3717, trial 22 -0.2959, trial 26 -0.3731, the incumbent -0.3681, the default -0.4874.
# This is trial 22.
# Refined on 24 other episodes a scene: trial 22 -0.3380, and no move was kept.
defaults:
- /controller/oc_npo@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
step: 0.22773498889568078
temperature: 2.580203377579572
noise_level: 0.5706594458816402
neighbours: coasting
guide: true
