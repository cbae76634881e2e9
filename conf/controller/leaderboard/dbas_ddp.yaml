# Written by `safeswarm tune`: 24 trials of 8 episodes a scene, with seed=0.
# Scenes: paper_simple, paper_cluttered, forest, forest_3d, corridor, trap, swap, crossing, swarm.
# Trial 14 scored 1.1822, and the default 1.1452.
defaults:
- /controller/dbas_ddp@_here_
- _self_
memory: 0.05087628581819305
weight: 106.1032332145789
width: 0.39319162686669495
pair_margin: 0.8300798802449666
effort: 9.10436894661192
