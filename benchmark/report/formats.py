"""Write tables for the terminal, Markdown, LaTeX and spreadsheets. In each, a user's label stays plain text."""

import re
import textwrap
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import pandas as pd

from ..storage.columns import not_a_formula
from .tables import LEGEND, Entry, Table

WIDTH = 120
_LONGEST_LABEL = 80  # a longer one gets a line of its own in the terminal
_LATEX = {character: "\\" + character for character in "&%$#{}"} | {
    "_": r"\_",
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    # Braces keep these from being read as an option of the preceding \\, or joined into a dash.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "-": "-{}",
}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi - pi rho varsigma sigma tau upsilon"
_LATEX |= {chr(0x3B1 + i): f"$\\{name}$" for i, name in enumerate(f"{_GREEK} phi chi psi omega".split()) if name != "-"}
_NOT_IN_LATEX = "«»ÐÞðþ"  # Latin-1 letters that LaTeX's default font lacks


def printable(text: str) -> str:
    """Show line breaks, terminal escapes and other control characters instead of obeying them."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def terminal(tables: Sequence[Table], notes: Sequence[str], problems: Sequence[str], legend: str = LEGEND) -> str:
    """Aligned text. A table wider than `WIDTH` goes on in a further block."""
    blocks = [block for table in tables for block in (*_terminal_blocks(table), textwrap.fill(table.note, WIDTH))]
    blocks.append(textwrap.fill(legend.replace("A marked value", "A value with *"), WIDTH))
    blocks.append("\n".join(map(printable, notes)))
    blocks.append("\n".join(f"! {printable(problem)}" for problem in problems))
    return "\n\n".join(filter(None, blocks))


def markdown(tables: Sequence[Table], notes: Sequence[str], problems: Sequence[str]) -> str:
    lines = ["# Results", "", markdown_text(LEGEND.replace("A marked", "A bold")), ""]
    for title, items in (("Incomplete results", problems), ("Notes", notes)):
        if items:
            lines += [f"## {title}", "", *(f"- {markdown_text(item)}" for item in items), ""]
    return "\n".join([*lines, *(markdown_table(table) + "\n" for table in tables)])


def markdown_table(table: Table) -> str:
    """One table under its heading."""
    rows = [["Scene", *map(markdown_text, table.header)], [":--", ":--", *["--:"] * (len(table.header) - 1)]]
    for scene, group in table.groups.items():
        rows += [[markdown_text(scene), *(_join(e, markdown_text, "**{}**") for e in row)] for row in group]
    grid = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return "\n\n".join(filter(None, [f"## {table.title}", markdown_text(table.note), grid]))


def markdown_grid(frame: pd.DataFrame) -> str:
    """A table whose cells are Markdown already."""
    lines = [list(frame.columns), ["---"] * frame.shape[1], *frame.astype(str).values.tolist()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def latex(tables: Sequence[Table], notes: Sequence[str], problems: Sequence[str]) -> str:
    """A whole document, with one booktabs `tabular` for each scene and block, so that each can be copied alone."""
    lines = [r"\documentclass{article}", r"\usepackage{booktabs}", r"\usepackage[landscape,margin=15mm]{geometry}"]
    lines += [r"\setlength{\parindent}{0pt}", r"\setlength{\parskip}{1em}", r"\begin{document}", r"\footnotesize", ""]
    for text in [LEGEND.replace("A marked", "A bold"), *notes, *(f"Incomplete: {item}" for item in problems)]:
        lines += [_latex_text(text), ""]
    for table in tables:
        lines += [_latex_text(table.note), ""] * bool(table.note)
        for scene, group in table.groups.items():
            columns = len(table.header)
            title = _latex_text(f"{scene}: {table.title.lower()}")
            lines += [rf"\begin{{tabular}}{{l{'r' * (columns - 1)}}}", r"\toprule"]
            lines += [rf"\multicolumn{{{columns}}}{{l}}{{\textit{{{title}}}}} \\"]
            lines += [" & ".join(map(_latex_text, table.header)) + r" \\", r"\midrule"]
            for label, *entries in group:
                values = [_join(entry, _latex_number, r"\textbf{{{}}}") for entry in entries]
                lines.append(" & ".join([_latex_text(label.text), *values]) + r" \\")
            lines += [r"\bottomrule", r"\end{tabular}", ""]
    return "\n".join([*lines, r"\end{document}", ""])


def with_both_labels(frame: pd.DataFrame, renamed: Mapping[str, str], *columns: str) -> pd.DataFrame:
    """For programs, a column of typed labels becomes NAME_typed, and NAME holds the labels of `load` again."""
    frame = frame.copy()
    for name in columns:
        if (typed := f"{name.removesuffix('_label')}_typed") not in frame:
            frame.insert(list(frame).index(name) + 1, typed, frame[name])
        frame[name] = frame[name].map(renamed)
    return frame


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    texts = {name: frame[name].map(not_a_formula) for name in frame if not pd.api.types.is_numeric_dtype(frame[name])}
    frame.assign(**texts).rename(columns=not_a_formula).to_csv(path, index=False)


def _join(entry: Entry, escape: Callable[[str], str], mark: str) -> str:
    text = escape(entry.text)
    return f"{mark.format(text) if entry.winner else text} {escape(entry.interval)}".rstrip()


def _width(text: str) -> int:
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def _terminal_blocks(table: Table) -> list[str]:
    header = [*map(printable, table.header)]
    groups = {
        printable(scene): [
            ["  " + printable(row[0].text), *(_join(entry, printable, "*{}") for entry in row[1:])] for row in rows
        ]
        for scene, rows in table.groups.items()
    }
    every_row = [header, *(row for rows in groups.values() for row in rows)]
    widths = [max(map(_width, column)) for column in zip(*every_row, strict=True)]
    widths[0] = max(_width(row[0]) for row in every_row if _width(row[0]) <= _LONGEST_LABEL)
    parts: list[list[int]] = [[]]
    for column in range(1, len(header)):
        too_wide = widths[0] + sum(widths[c] + 2 for c in [*parts[-1], column]) > WIDTH
        if parts[-1] and too_wide and table.title != "Outcomes":  # time to goal never leaves the arrival rate
            parts.append([])
        parts[-1].append(column)

    def line(row: list[str], columns: list[int]) -> str:
        values = "".join(" " * (2 + widths[c] - _width(row[c])) + row[c] for c in columns)
        room = widths[0] - _width(row[0])
        return row[0] + (" " * room if room >= 0 else "\n" + " " * widths[0]) + values

    blocks = []
    for columns in parts:
        lines = [table.title] * bool(table.note) + [line(header, columns), "-" * _width(line(header, columns))]
        for scene, rows in groups.items():
            lines += [*filter(None, [scene]), *(line(row, columns) for row in rows)]
        blocks.append("\n".join(lines))
    return blocks


def markdown_text(text: str) -> str:
    text = printable(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    # An underscore inside a word, and brackets with no link after them, mean nothing and are left readable.
    return re.sub(r"[\\`*|~$#]|(?<![^\W_])_|_(?![^\W_])|(?<=\])[(:]", r"\\\g<0>", text)


def _latex_text(text: str) -> str:
    """Beyond Latin-1 and Greek, a character is written as its code point, since pdflatex would stop at it."""
    return "".join(
        _LATEX.get(c, c if ord(c) < 256 and c not in _NOT_IN_LATEX else f"{{[}}U+{ord(c):04X}{{]}}")
        for c in printable(text)
    )


def _latex_number(text: str) -> str:
    if not re.fullmatch(r"[-+\d.e\[\], ]*|inf", text):
        return _latex_text(text)
    return {"-": "--", "inf": r"$\infty$"}.get(text, text.replace("-", "$-$"))
