# Written by `safeswarm tune`: 18 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1, guarded.
# Scores on 24 further episodes a scene: the centre 1.1823, trial 9 1.1823, trial 12 dropped, the incumbent dropped, the default dropped.
# This is the centre.
defaults:
- /controller/mppi@_here_
- /filter/joint_plan
- /filter/delay_predictor
- /filter/wind_offset
- /filter/guard
- _self_
costs:
  penalty:
    weight: 15875.405407665967
step: 0.16744780530085754
temperature: 1.7309536261235952
noise_level: 0.9957086934205956
margin: 1.0461721569853197
pair_margin: 1.427824429935085
filters:
  guard:
    movers: false
