# Written by `safeswarm tune`: 36 trials of 3 episodes a scene, with seed=0.
# Scenes: those of hard v1.
# Scores on 9 further episodes a scene: the centre 0.7980, trial 32 0.8566, trial 8 dropped, the incumbent dropped, the default dropped.
# This is trial 32.
# Refined on 24 other episodes a scene: trial 32 0.6864, then speed=0.77 0.9008, then speed=0.475 1.0230.
defaults:
- /controller/cbf_pd@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
speed: 0.475
gain: 0.5439208952917186
preview: 0.6443881794888024
filters:
  cbf:
    k1: 2.480830615068642
    k2: 1.0962355223410283
    margin: 1.4783500487465497
