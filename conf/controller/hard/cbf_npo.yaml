# Written by `safeswarm tune`: 36 trials of 3 episodes a scene, with seed=0.
# Scenes: those of hard v1.
# Scores on 9 further episodes a scene: the centre 0.5736, trial 36 0.5361, trial 31 0.5374, the incumbent 0.7312, the default dropped.
# This is the incumbent.
# Refined on 24 other episodes a scene: the incumbent 0.5556, then filters.cbf.margin=1.31 0.6502.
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
    margin: 1.31
