# Written by `safeswarm tune`: 18 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1, guarded.
# Scores on 24 further episodes a scene: the centre 1.1679, trial 10 dropped, trial 5 1.1820, the incumbent 1.1824, the default dropped.
# This is the incumbent.
defaults:
- /controller/bas_pi2@_here_
- /filter/joint_plan
- /filter/delay_predictor
- /filter/wind_offset
- /filter/guard
- _self_
costs:
  barrier:
    weight: 13.46768460282463
step: 0.13038655351640138
temperature: 6.57
noise_level: 0.6477831257524034
margin: 0.8878885675002388
pair_margin: 2.230165141603564
filters:
  guard:
    movers: false
