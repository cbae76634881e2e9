# Written by `safeswarm tune`: 36 trials of 4 episodes a scene, with seed=0.
# Scenes: those of standard v1.
# Scores on 12 further episodes a scene: the centre 1.0609, trial 4 1.0567, trial 8 1.1047, the incumbent 1.1529, the default dropped.
# This is the incumbent.
defaults:
- /controller/shield_mppi@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  discrete_cbf:
    weight: 9.295238423279615
    alpha: 0.5881122189665317
step: 0.25
temperature: 18.089743565801903
noise_level: 0.6518385961270976
margin: 1.1926273892064325
pair_margin: 0.09306189613458164
