# Written by `safeswarm tune`: 36 trials of 3 episodes a scene, with seed=0.
# Scenes: those of hard v1.
# Scores on 9 further episodes a scene: the centre 0.7456, trial 35 0.7701, trial 28 0.7111, the incumbent dropped, the default dropped.
# This is trial 35.
# Refined on 24 other episodes a scene: trial 35 0.7087, and no move was kept.
defaults:
- /controller/orca@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
speed: 0.5765669076553239
gain: 7.915673181017137
turn: 2.390066938136794
preview: 1.796210891963514
time_horizon: 2.036797429850908
obstacle_horizon: 1.3473933868752141
margin: 2.131648339496871
pair_margin: 2.317246691538495
veer: 0.3959266805073685
