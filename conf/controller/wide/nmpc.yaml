# Written by `safeswarm tune`: 36 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1.
# Scores on 24 further episodes a scene: the centre 1.1019, trial 29 dropped, trial 32 dropped, the incumbent dropped, the default dropped.
# This is the centre.
# Refined on 64 other episodes a scene: the centre 1.1310, and no move was kept.
defaults:
- /controller/nmpc@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
step: 0.3352722147434675
speed: 1.097894266263736
decay: 0.4540726039400096
effort: 0.13979366866527768
damping: 17.287690711161307
discount: 0.7367851578953815
margin: 1.6386500162592366
pair_margin: 0.6568325455155908
