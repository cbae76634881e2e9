# Written by `safeswarm tune`: 36 trials of 4 episodes a scene, with seed=0.
# Scenes: those of standard v1.
# Scores on 12 further episodes a scene: the centre 0.0810, trial 15 0.0659, trial 17 0.0513, the incumbent 0.1116, the default dropped.
# This is the incumbent.
# Refined on 32 other episodes a scene: the incumbent 0.0715, and no move was kept.
defaults:
- /controller/oc_npo@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
step: 0.19832337393710125
temperature: 0.4086176577471008
noise_level: 0.780767381383035
neighbours: coasting
guide: true
