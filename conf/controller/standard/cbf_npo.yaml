# Written by `safeswarm tune`: 36 trials of 4 episodes a scene, with seed=0.
# Scenes: those of standard v1.
# Scores on 12 further episodes a scene: the centre 0.8290, trial 13 0.7990, trial 23 0.8424, the incumbent 0.8722, the default dropped.
# This is the incumbent.
# Refined on 32 other episodes a scene: the incumbent 0.8601, and no move was kept.
defaults:
- /controller/cbf_npo@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
step: 0.13590576413973884
temperature: 1.1479227653060255
noise_level: 0.4715776517806203
neighbours: coasting
guide: true
filters:
  cbf:
    k1: 2.445634934658769
    k2: 0.550037086971031
    margin: 0.8933040827354893
