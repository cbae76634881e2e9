# Written by `safeswarm tune`: 36 trials of 3 episodes a scene, with seed=0.
# Scenes: those of hard v1.
# Scores on 9 further episodes a scene: the centre 0.2986, trial 9 0.3651, trial 13 dropped, the incumbent dropped, the default dropped.
# This is trial 9.
# Refined on 24 other episodes a scene: trial 9 0.1867, then temperature=7.19 0.2787.
defaults:
- /controller/oc_po@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  penalty:
    weight: 15741.05515673147
step: 0.23108932115597683
temperature: 7.19
noise_level: 0.6802740331774813
neighbours: coasting
margin: 0.6082135831354375
pair_margin: 0.1426923407777494
guide: true
