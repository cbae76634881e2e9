# Written by `safeswarm tune`: 18 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1, guarded.
# Scores on 24 further episodes a scene: the centre 1.1819, trial 17 dropped, trial 3 1.1821, the incumbent 1.1823, the default dropped.
# This is the incumbent.
defaults:
- /controller/oc_po@_here_
- /filter/joint_plan
- /filter/delay_predictor
- /filter/wind_offset
- /filter/guard
- _self_
costs:
  penalty:
    weight: 2822.232302264894
step: 0.11792778303540552
temperature: 5.702293361413679
noise_level: 1.1013233314243398
neighbours: coasting
margin: 0.7606559046497917
pair_margin: 1.0517797570101466
guide: true
filters:
  guard:
    movers: false
