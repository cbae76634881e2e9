"""A controller's typed name: what follows `controller=` on a command line that gives its settings.

Tables show it. The `name` in a config does not tell `bas` from `leaderboard/bas`, or from `bas +filter=cbf`.
"""

import re
import shlex
from collections.abc import Sequence

#: The paper's methods, whose settings suit its two scenes, and their tuned forms.
TUNED = {name: f"leaderboard/{name}" for name in ("bas", "bas_literal", "cbf_npo", "cbf_po", "oc_npo", "oc_po")}
TUNED["oc_po_light"] = TUNED["oc_po"]

_OWN_KEY = re.compile(r"[+~]*(controller[./@]|(core|filter|cost)\b)|\+\+controller=")
_NEEDLESS_QUOTES = re.compile(r"(?i)='(?!(?:true|false|null|inf|nan)')([a-z_/][\w./-]*)'$", re.ASCII)
_TITLE = "controller.name="


def words(choice: str, overrides: Sequence[str]) -> list[str]:
    """`choice`, as `controller=` takes it, and those overrides that bear on the controller."""
    own = (_NEEDLESS_QUOTES.sub(r"=\1", text) for text in overrides if _OWN_KEY.match(text))
    plain = (text.removesuffix("=null") if text.startswith("~") else text for text in own)  # Hydra adds that
    return [choice, *(text for text in plain if text != _TITLE + choice)]


def typed(choice: str, overrides: Sequence[str] = ()) -> str:
    """The typed name of `controller=choice` under these overrides."""
    return join(words(choice, overrides))


def join(texts: Sequence[str]) -> str:
    """Words as a shell takes them."""
    return " ".join(
        f'"{text}"' if re.fullmatch(r"""[^"$`\\!]*'[^"$`\\!]*""", text) else shlex.quote(text) for text in texts
    )


def is_titled(name: str) -> bool:
    """Whether a typed name sets `controller.name`, which asks for that label in tables."""
    return re.search(rf""" ['"]?\+*{re.escape(_TITLE)}""", name) is not None


def without(name: str, key: str) -> str:
    """A typed name, less the word that sets `key`."""
    return re.sub(rf""" (['"])\+*{re.escape(key)}=.*?\1| \+*{re.escape(key)}=\S*""", "", name)
