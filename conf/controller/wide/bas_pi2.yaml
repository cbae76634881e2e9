# Written by `safeswarm tune`: 36 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1.
# Scores on 24 further episodes a scene: the centre 1.0795, trial 21 dropped, trial 25 1.0945, the incumbent dropped, the default dropped.
# This is trial 25.
# Refined on 64 other episodes a scene: trial 25 1.0232, then temperature=6.57 1.1391.
defaults:
- /controller/bas_pi2@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  barrier:
    weight: 13.46768460282463
step: 0.13038655351640138
temperature: 6.57
noise_level: 0.6477831257524034
margin: 0.8878885675002388
pair_margin: 2.230165141603564
