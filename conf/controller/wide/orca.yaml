# Written by `safeswarm tune`: 36 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1.
# Scores on 24 further episodes a scene: the centre 1.0157, trial 9 dropped, trial 22 dropped, the incumbent dropped, the default dropped.
# This is the centre.
# Refined on 64 other episodes a scene: the centre 1.0562, then speed=0.679 1.1062.
defaults:
- /controller/orca@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
speed: 0.679
gain: 2.9113348617450625
turn: 4.175303619941272
preview: 0.7630807748051828
time_horizon: 3.9026872414095655
obstacle_horizon: 3.0968339789416817
margin: 0.6748394031342491
pair_margin: 2.3468658733572405
veer: 0.3060407484723873
