# Written by `safeswarm tune`: 36 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1.
# Scores on 24 further episodes a scene: the centre 1.0661, trial 34 dropped, trial 29 1.1180, the incumbent dropped, the default dropped.
# This is trial 29.
# Refined on 64 other episodes a scene: trial 29 1.0591, and no move was kept.
defaults:
- /controller/shield_mppi@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
costs:
  discrete_cbf:
    weight: 20.53264390233541
    alpha: 0.29678539293614525
step: 0.1772556597479639
temperature: 6.022697464981438
noise_level: 0.5510841508483614
margin: 1.4028239682037873
pair_margin: 2.3351118455346977
