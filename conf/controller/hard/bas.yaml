# Written by `safeswarm tune`: 36 trials of 3 episodes a scene, with seed=0.
# Scenes: those of hard v1.
# Scores on 9 further episodes a scene: the centre 0.2986, trial 20 0.3335, trial 25 0.3673, the incumbent dropped, the default dropped.
# This is trial 25.
# Refined on 24 other episodes a scene: trial 25 0.1866, and no move was kept.
defaults:
- /controller/bas@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  barrier:
    weight: 0.016892817531819548
step: 0.1963738267449865
temperature: 9.712568752620562
noise_level: 1.2333156118167985
neighbours: coasting
margin: 0.6111553439107124
pair_margin: 0.30765311276453255
guide: true
