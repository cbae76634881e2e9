# Written by `safeswarm tune`: 36 trials of 4 episodes a scene, with seed=0.
# Scenes: those of standard v1.
# Scores on 12 further episodes a scene: the centre 0.9108, trial 20 0.9142, trial 33 0.9144, the incumbent 0.9283, the default dropped.
# This is the incumbent.
# Refined on 32 other episodes a scene: the incumbent 0.9066, and no move was kept.
defaults:
- /controller/oc_po@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  penalty:
    weight: 479.51664363018364
step: 0.1300079276774757
temperature: 5.424968130982118
noise_level: 1.121698231430974
neighbours: coasting
margin: 1.3459822770770826
pair_margin: 1.0914496257873942
guide: true
