# Written by `safeswarm tune`: 36 trials of 4 episodes a scene, with seed=0.
# Scenes: those of standard v1.
# Scores on 12 further episodes a scene: the centre 0.9577, trial 4 dropped, trial 33 1.0178, the incumbent 1.0317, the default dropped.
# This is the incumbent.
# Refined on 32 other episodes a scene: the incumbent 1.0255, and no move was kept.
defaults:
- /controller/bas_reps@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  barrier:
    weight: 4214.960927705207
step: 0.25
temperature: 14.473100822147051
noise_level: 0.8150639566978134
margin: 0.5405471013114358
pair_margin: 0.5274473226582891
kl_bound: 3.632264494052982
