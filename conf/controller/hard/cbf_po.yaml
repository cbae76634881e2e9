# Written by `safeswarm tune`: 36 trials of 3 episodes a scene, with seed=0.
# Scenes: those of hard v1.
# Scores on 9 further episodes a scene: the centre 0.9479, trial 27 1.0602, trial 24 dropped, the incumbent dropped, the default dropped.
# This is trial 27.
# Refined on 24 other episodes a scene: trial 27 0.9163, and no move was kept.
defaults:
- /controller/cbf_po@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  penalty:
    weight: 83400.00231973383
step: 0.10786133464328823
temperature: 0.6183780641743483
noise_level: 0.9500945276755803
neighbours: coasting
margin: 0.3091184598610178
pair_margin: 1.506119739163866
guide: true
filters:
  cbf:
    k1: 2.2140873744139697
    k2: 0.6511145069829385
    margin: 1.4464030316120264
