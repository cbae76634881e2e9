"""The form that every page of results/ has."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd

from ...report import formats


def write(path: Path, question: str, picture: str, marks: str, finding: str, sections: Mapping[str, str]) -> None:
    """`marks` explains all that `picture` shows. It, the `finding` and the `sections`, by title, are Markdown."""
    text = [f"# {question}", figure(picture, marks), f"**Finding.** {finding}"]
    text += [f"## {title}\n\n{body}" for title, body in sections.items()]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n\n".join(text) + "\n", encoding="utf-8")


def fill(name: str, folder: Path, **values: object) -> None:
    """Write a folder's README.md from the template NAME.md, which has the same form."""
    template = Path(__file__).with_name(f"{name}.md").read_text(encoding="utf-8")
    (folder / "README.md").write_text(template.format(**values), encoding="utf-8")


def figure(picture: str, marks: str) -> str:
    """A picture beside the page, above what explains it."""
    return f"![A chart of the results]({picture})\n\n*{marks}*"


def table(frame: pd.DataFrame, headings: Mapping[str, str] | None = None) -> str:
    """All columns, or those of `headings` under those titles. A gap is a dash."""
    shown = frame if headings is None else frame[list(headings)].rename(columns=headings)
    return formats.markdown_grid(shown.map(_cell))


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "-" if value != value else f"{value:g}"
    return formats.markdown_text(str(value))


def listed(names: Iterable[str]) -> str:
    """As in: a, b and c."""
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def span(values: pd.Series, form: str = "g") -> str:
    """As in: 1.2 to 3."""
    return " to ".join(dict.fromkeys(format(value, form) for value in (values.min(), values.max())))
