# Written by `safeswarm tune`: 36 trials of 4 episodes a scene, with seed=0.
# Scenes: those of standard v1.
# Scores on 12 further episodes a scene: the centre 0.9144, trial 9 dropped, trial 36 0.9071, the incumbent 1.0179, the default dropped.
# This is the incumbent.
# Refined on 32 other episodes a scene: the incumbent 0.9242, and no move was kept.
defaults:
- /controller/orca@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
speed: 1.2567651348452342
gain: 5.694396748943694
turn: 2.4663271387824865
preview: 0.13959886922924458
time_horizon: 4.084806508004775
obstacle_horizon: 3.197122696765502
margin: 1.080277949236298
pair_margin: 1.6273344734480553
veer: 0.57879790873829
