"""`safeswarm reproduce`: the paper's experiments, an ablation, a fair sweep, and a verdict on each claim."""

from ... import arguments
from .study import Reproduction


def main(argv: list[str]) -> int:
    """Run what is not yet stored, then write the findings."""
    args = arguments.reproduce(argv)
    side = max(args.episodes // 10, 1) if args.side_episodes is None else args.side_episodes
    print(Reproduction(args.runs, args.seed, args.episodes, side).write(args.out))
    return 0
