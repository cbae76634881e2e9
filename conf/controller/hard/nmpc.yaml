# Written by `safeswarm tune`: 36 trials of 3 episodes a scene, with seed=0.
# Scenes: those of hard v1.
# Scores on 9 further episodes a scene: the centre 1.1616, trial 21 1.1952, trial 27 dropped, the incumbent dropped, the default dropped.
# This is trial 21.
defaults:
- /controller/nmpc@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
step: 0.31061359890457474
speed: 0.5006987568236289
decay: 0.7095319603583854
effort: 0.04170424383613468
damping: 2.449736098387955
discount: 0.4579447927401755
margin: 0.6538887806241183
pair_margin: 1.5094382204249186
