# Written by `safeswarm tune`: 36 trials of 4 episodes a scene, with seed=0.
# Scenes: those of standard v1.
# Scores on 12 further episodes a scene: the centre 0.9827, trial 9 0.9888, trial 24 1.0099, the incumbent 1.0416, the default dropped.
# This is the incumbent.
# Refined on 32 other episodes a scene: the incumbent 1.0518, and no move was kept.
defaults:
- /controller/bas_mppi@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  barrier:
    weight: 1428.7438252730688
step: 0.25
temperature: 18.416029936315386
noise_level: 0.6618265596397516
margin: 0.7343929678387187
pair_margin: 0.45373890007811574
