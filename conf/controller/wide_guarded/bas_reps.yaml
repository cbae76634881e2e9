# Written by `safeswarm tune`: 18 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1, guarded.
# Scores on 24 further episodes a scene: the centre 1.1823, trial 16 dropped, trial 15 1.1830, the incumbent dropped, the default dropped.
# This is trial 15.
defaults:
- /controller/bas_reps@_here_
- /filter/joint_plan
- /filter/delay_predictor
- /filter/wind_offset
- /filter/guard
- _self_
costs:
  barrier:
    weight: 24.032405072620808
step: 0.16098388504598418
temperature: 3.5445456266336515
noise_level: 0.6086533020481639
margin: 0.1350331742401356
pair_margin: 2.899788272017823
kl_bound: 4.342172133101471
filters:
  guard:
    movers: false
