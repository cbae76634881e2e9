# Written by `safeswarm tune`: 18 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1, guarded.
# Scores on 24 further episodes a scene: the centre 1.1821, trial 5 1.1822, trial 18 1.1822, the incumbent dropped, the default dropped.
# This is trial 5.
defaults:
- /controller/bas@_here_
- /filter/joint_plan
- /filter/delay_predictor
- /filter/wind_offset
- /filter/guard
- _self_
costs:
  barrier:
    weight: 2.3087469464963952
step: 0.17445129917041086
temperature: 3.145008312760088
noise_level: 0.40474690318541817
neighbours: coasting
margin: 0.2594024949459397
pair_margin: 1.515313909966252
guide: true
filters:
  guard:
    movers: false
