# Written by `safeswarm tune`: 36 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1.
# Scores on 24 further episodes a scene: the centre 0.8157, trial 14 dropped, trial 20 dropped, the incumbent dropped, the default dropped.
# This is the centre.
# Refined on 64 other episodes a scene: the centre 0.8251, and no move was kept.
defaults:
- /controller/cbf_npo@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
step: 0.12895745049007332
temperature: 2.744022913894791
noise_level: 1.0352508765826889
neighbours: coasting
guide: true
filters:
  cbf:
    k1: 2.9475004621134127
    k2: 0.4754929094041496
    margin: 0.8746378328020655
