# Written by `safeswarm tune`: 36 trials of 8 episodes a scene, with seed=0.
# Scenes: those of wide v1.
# Scores on 24 further episodes a scene: the centre 0.9799, trial 27 dropped, trial 35 dropped, the incumbent 1.0788, the default dropped.
# This is the incumbent.
# Refined on 64 other episodes a scene: the incumbent 1.0523, and no move was kept.
defaults:
- /controller/dbas_ddp@_here_
- /filter/delay_predictor
- /filter/wind_offset
- _self_
memory: 0.33813957933498284
weight: 42.16519224870744
width: 0.244073168487741
margin: 1.270743619849644
pair_margin: 1.1228095527730968
effort: 46.07678217363583
