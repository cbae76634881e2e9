"""`safeswarm replay`: flies a stored episode again from its config, checks it against its row, and writes a GIF."""

from .. import arguments, plugins
from ..report.animation import write_gif
from ..report.formats import printable
from ..storage.load import load
from .stored_episode import choose, fly_again, rebuild


def main(argv: list[str]) -> int:
    """Returns 1 if a flight differs from its stored row or a stored file is damaged; the GIF is still written."""
    args = arguments.replay(argv)
    plugins.source.cache_clear()
    study = load(args.dirs)
    for message in study.damaged:
        print(message)
    rows = choose(study.episodes, args)
    episode, first = int(rows["episode"].iloc[0]), rows.iloc[0]
    jobs = [rebuild(study.jobs[index]) for index in rows["job"]]
    print(printable(f"{first['env_label']}, seed {first['seed']}, episode {episode}"))
    recordings, differs = {}, False
    for job, (_, row) in zip(jobs, rows.iterrows(), strict=True):
        batch, changed = fly_again(job, row, study.jobs[row["job"]].meta)
        recordings[row["controller_typed"] + " (not as stored)" * changed] = batch.recording
        differs |= changed
    print(f"Wrote {write_gif(recordings, args.out.expanduser(), episode, args.frames)}")
    return int(differs or bool(study.damaged))
