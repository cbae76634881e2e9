# @package _global_
# bas_shield with one part taken out at a time.
episodes: 100
record: 0
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env: forest,corridor,trap,swap,crossing
      controller: bas_shield,ablation/no_guide,ablation/no_shared_plans,ablation/no_barrier,ablation/no_refining,ablation/no_vetting,ablation/no_keep_right,ablation/no_give_way,ablation/no_filter,ablation/no_caution
