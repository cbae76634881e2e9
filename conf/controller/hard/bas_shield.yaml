# Written by `safeswarm tune`: 36 trials of 3 episodes a scene, with seed=0.
# Scenes: those of hard v1.
# Scores on 9 further episodes a scene: the centre 0.9615, trial 15 dropped, trial 24 1.0287, the incumbent dropped, the default dropped.
# This is trial 24.
# Refined on 24 other episodes a scene: trial 24 0.9568, and no move was kept.
defaults:
- /controller/bas_shield@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  barrier:
    weight: 11.621208722342196
step: 0.21743804688791643
temperature: 12.709029913420265
noise_level: 1.1678332126053812
margin: 0.20209385096301086
pair_margin: 0.6403388183520632
