# Written by `safeswarm tune`: 36 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1.
# Scores on 24 further episodes a scene: the centre 0.8426, trial 7 0.8800, trial 25 dropped, the incumbent 0.9305, the default dropped.
# This is the incumbent.
# Refined on 64 other episodes a scene: the incumbent 0.9414, and no move was kept.
defaults:
- /controller/cbf_pd@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
speed: 1.0261335975641923
gain: 1.3021543106661715
preview: 0.5312239912305801
filters:
  cbf:
    k1: 3.9903132415980616
    k2: 0.3353419735151157
    margin: 1.2418773522710904
