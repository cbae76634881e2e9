# Written by `safeswarm tune`: 18 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1, guarded.
# Scores on 24 further episodes a scene: the centre 1.1607, trial 5 1.1820, trial 13 1.1820, the incumbent dropped, the default dropped.
# This is trial 5.
defaults:
- /controller/dbas_ddp@_here_
- /filter/joint_plan
- /filter/delay_predictor
- /filter/wind_offset
- /filter/guard
- _self_
memory: 0.1262007159072276
weight: 1223.9095318947795
width: 0.5974498046649586
margin: 0.11849531457101437
pair_margin: 1.1857817449116708
effort: 3.9287159597991717
filters:
  guard:
    movers: false
