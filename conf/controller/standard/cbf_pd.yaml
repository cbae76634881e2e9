# Written by `safeswarm tune`: 36 trials of 4 episodes a scene, with seed=0.
# Scenes: those of standard v1.
# Scores on 12 further episodes a scene: the centre 0.9676, trial 33 0.9687, trial 16 1.0021, the incumbent 1.0279, the default dropped.
# This is the incumbent.
# Refined on 32 other episodes a scene: the incumbent 0.9719, and no move was kept.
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
