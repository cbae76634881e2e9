# Written by `safeswarm tune`: 36 trials of 4 episodes a scene, with seed=0.
# Scenes: those of standard v1.
# Scores on 12 further episodes a scene: the centre 1.1290, trial 33 dropped, trial 32 dropped, the incumbent dropped, the default dropped.
# This is the centre.
# Refined on 32 other episodes a scene: the centre 1.1191, and no move was kept.
defaults:
- /controller/dbas_ddp@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
memory: 0.14752157178245384
weight: 24.174108981141195
width: 0.272653089692654
margin: 1.0328462080997178
pair_margin: 0.6176251760202413
effort: 14.787713641449416
