# Written by `safeswarm tune`: 36 trials of 4 episodes a scene, with seed=0.
# Scenes: those of standard v1.
# Scores on 12 further episodes a scene: the centre 1.1089, trial 22 1.1481, trial 24 dropped, the incumbent dropped, the default dropped.
# This is trial 22.
# Refined on 32 other episodes a scene: trial 22 1.1091, and no move was kept.
defaults:
- /controller/cbf_po@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  penalty:
    weight: 1916.4544415376713
step: 0.24802917018503384
temperature: 7.212036053763188
noise_level: 0.8133436362377545
neighbours: coasting
margin: 0.45728107669398627
pair_margin: 1.1098302139444765
guide: true
filters:
  cbf:
    k1: 3.0615733855316902
    k2: 1.6037333770073616
    margin: 0.35306696351495936
