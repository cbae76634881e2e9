# Written by `safeswarm tune`: 36 trials of 4 episodes a scene, with seed=0.
# Scenes: those of standard v1.
# Scores on 12 further episodes a scene: the centre 0.9922, trial 30 0.9776, trial 24 1.0560, the incumbent 1.0533, the default dropped.
# This is trial 24.
# Refined on 32 other episodes a scene: trial 24 0.9777, and no move was kept.
defaults:
- /controller/bas@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  barrier:
    weight: 1.2072155824756907
step: 0.20639400240413588
temperature: 3.284923884155051
noise_level: 1.1449945439970846
neighbours: coasting
margin: 0.23865450477342845
pair_margin: 0.23445391217499267
guide: true
