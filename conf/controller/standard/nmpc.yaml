# Written by `safeswarm tune`: 36 trials of 4 episodes a scene, with seed=0.
# Scenes: those of standard v1.
# Scores on 12 further episodes a scene: the centre 1.0175, trial 22 1.0331, trial 14 1.0674, the incumbent 1.1074, the default 1.1074.
# This is the incumbent.
# Refined on 32 other episodes a scene: the incumbent 1.0773, and no move was kept.
defaults:
- /controller/nmpc@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
step: 0.4
speed: 1.0
decay: 1.0
effort: 0.1
damping: 15.0
discount: 0.65
margin: 1.0
pair_margin: 1.0
