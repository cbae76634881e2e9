# Written by `safeswarm tune`: 36 trials of 3 episodes a scene, with seed=0.
# Scenes: those of hard v1.
# Scores on 9 further episodes a scene: the centre 0.3769, trial 36 0.4834, trial 34 0.4537, the incumbent dropped, the default dropped.
# This is trial 36.
# Refined on 24 other episodes a scene: trial 36 0.3517, and no move was kept.
defaults:
- /controller/dbas_ddp@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
memory: 0.059680732871241524
weight: 15.486101995150742
width: 0.3008049526212195
margin: 1.2577123348144665
pair_margin: 2.1368373178746447
effort: 32.92887905953132
