# Written by `safeswarm tune`: 36 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1.
# Scores on 24 further episodes a scene: the centre 1.0595, trial 24 1.1079, trial 21 1.1399, the incumbent 1.1461, the default dropped.
# This is the incumbent.
# Refined on 64 other episodes a scene: the incumbent 1.1121, and no move was kept.
defaults:
- /controller/cbf_po@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  penalty:
    weight: 5942.5436834374395
step: 0.24292623785569784
temperature: 3.212863595887795
noise_level: 0.8437025760102788
neighbours: coasting
margin: 0.5
pair_margin: 1.5
guide: true
filters:
  cbf:
    k1: 3.2803320802312665
    k2: 2.0
    margin: 0.5
