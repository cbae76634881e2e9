# Written by `safeswarm tune`: 36 trials of 3 episodes a scene, with seed=0.
# Scenes: those of hard v1.
# Scores on 9 further episodes a scene: the centre 0.3691, trial 32 dropped, trial 28 dropped, the incumbent dropped, the default dropped.
# This is the centre.
# Refined on 24 other episodes a scene: the centre 0.2493, and no move was kept.
defaults:
- /controller/bas_pi2@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  barrier:
    weight: 1689.895366485066
step: 0.1556675704909236
temperature: 17.497068456104554
noise_level: 0.507887669160059
margin: 0.1873308686152135
pair_margin: 1.6358886794809784
