# Written by `safeswarm tune`: 36 trials of 3 episodes a scene, with seed=0.
# Scenes: those of hard v1.
# Scores on 9 further episodes a scene: the centre 0.4353, trial 15 dropped, trial 34 0.4395, the incumbent dropped, the default dropped.
# This is trial 34.
# Refined on 24 other episodes a scene: trial 34 0.2733, then margin=0.315 0.4293.
defaults:
- /controller/bas_reps@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  barrier:
    weight: 65.94947408051779
step: 0.14652608863975197
temperature: 29.512034624800492
noise_level: 1.0279852792795254
margin: 0.315
pair_margin: 0.17256613499366386
kl_bound: 4.417758585064185
