# Written by `safeswarm tune`: 36 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1.
# Scores on 24 further episodes a scene: the centre 1.0284, trial 32 1.0447, trial 31 dropped, the incumbent dropped, the default dropped.
# This is trial 32.
# Refined on 64 other episodes a scene: trial 32 1.0823, and no move was kept.
defaults:
- /controller/oc_po@_here_
- /filter/delay_predictor
- /filter/wind_offset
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
