"""Reads users' files as data: one place for size limits, encodings and YAML."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path
from typing import Any

import yaml

from . import file_kinds
from .errors import InputError

MAX_BYTES = 32 * 2**20
MAX_DEPTH = 32
MAX_NODES = 500_000  # elements in an XML file, or values in a YAML file with each use of an alias counted in full

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
XML_COMMENT = re.compile(r"<!--.*?(?:-->|\Z)", re.DOTALL)
_YAML_COMMENT = re.compile(r"(?<!\S)#.*")
_FENCE = re.compile(r"(?:\A\s*|^)(```|~~~)", re.MULTILINE)
_UNREAD = "\U0010fffd"  # a private character, which stands for a byte that is not UTF-8


def read_bytes(path: Path, count: int = -1) -> bytes:
    """A regular file's first `count` bytes, or all of them."""
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'not a regular file' if path.exists() else 'no such file'}")
        if count < 0 and path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path}: larger than the limit of {MAX_BYTES // 2**20} MiB")
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def _unpacked(path: Path, raw: bytes) -> bytes:
    try:
        raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: is a damaged gzip file ({error})") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: unpacks to more than the limit of {MAX_BYTES // 2**20} MiB")
    return raw


def read_text(path: Path, comment: re.Pattern[str] | None = None, gzipped: bool = False) -> str:
    """A file's text with plain line ends: UTF-8, unless a byte-order mark or an XML declaration says otherwise.

    What `comment` matches may be in any code page. With `gzipped`, the file may be.
    """
    raw = read_bytes(path)
    raw = _unpacked(path, raw) if gzipped and raw.startswith(b"\x1f\x8b") else raw
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if not marked and (kind := file_kinds.kind(raw[: file_kinds.HEAD])):
        raise InputError(f"{path}: is {kind}")
    declared = re.match(rb"""<\?xml[^>]{0,80}encoding\s*=\s*["'](?!utf)([\w.-]{1,40})""", raw, re.IGNORECASE)
    encoding = marked or (declared[1].decode() if declared else "utf-8-sig")
    try:
        text = raw.decode(encoding, "surrogateescape" if encoding == "utf-8-sig" else "strict")
    except UnicodeDecodeError as error:
        raise _misencoded(path, raw.count(b"\n", 0, error.start) + 1, encoding) from None
    except (LookupError, UnicodeError):
        raise InputError(f"{path}: declares the unknown encoding {encoding!r}; save it as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path}: is {file_kinds.BINARY}")
    text, unread = re.subn("[\udc80-\udcff]", _UNREAD, text.replace("\r\n", "\n").replace("\r", "\n"))
    if unread:
        # Two bytes of a code page can pass for one of the control characters that YAML forbids or ends a line at.
        text = re.sub("[\x80-\x9f\u2028\u2029]", _UNREAD, text)
        content = comment.sub(lambda match: "\n" * match[0].count("\n"), text) if comment else text
        if _UNREAD in content:
            raise _misencoded(path, content.count("\n", 0, content.index(_UNREAD)) + 1)
    if text.lstrip().startswith(("```", "~~~")) or text.rstrip().endswith(("\n```", "\n~~~")):
        _refuse_fence(path, text)
    return text


def _refuse_fence(path: Path, text: str) -> None:
    if fence := _FENCE.search(text):
        line = text.count("\n", 0, fence.start(1)) + 1
        raise InputError(
            f"{path}, line {line}: {fence[1]} is a Markdown code fence; keep only what stands between the fences"
        )


def _misencoded(path: Path, line: int, encoding: str = "utf-8") -> InputError:
    return InputError(f"{path}, line {line}: not valid {encoding.upper()}; save it as UTF-8")


class _Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    """Safe YAML in which `5e-2` is a number, `010` is ten, and a repeated key is an error."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"the key {key.value!r} is repeated", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def integer(self, node: yaml.ScalarNode) -> int | str:
        if ":" in node.value:  # YAML 1.1 would read it in base 60
            return node.value
        return int(node.value) if re.fullmatch(r"[-+]?\d+", node.value) else self.construct_yaml_int(node)

    def real(self, node: yaml.ScalarNode) -> float | str:
        return node.value if ":" in node.value else self.construct_yaml_float(node)


_TAG = "tag:yaml.org,2002:"
_PLAIN_TAGS = {None, "!", *(_TAG + name for name in ("map", "seq", "str", "int", "float", "null"))}

_Loader.add_implicit_resolver(_TAG + "int", re.compile(r"[-+]?\d+$"), "-+0")
_Loader.add_implicit_resolver(_TAG + "float", re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?$"), "-+.0123456789")
_Loader.add_constructor(_TAG + "int", _Loader.integer)
_Loader.add_constructor(_TAG + "float", _Loader.real)
_Loader.add_constructor(_TAG + "timestamp", _Loader.construct_yaml_str)


def read_yaml(path: Path) -> Any:
    """A YAML file as plain containers. No tag in it can make an object or run code."""
    text = read_text(path, _YAML_COMMENT)
    try:
        _measure(text)
        for event in yaml.parse(text, _Loader) if _UNREAD in text else ():
            if event.start_mark and _UNREAD in getattr(event, "value", ""):  # after a # that is part of a string
                raise _misencoded(path, event.start_mark.line + 1)
        return yaml.load(text, _Loader)
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        _refuse_fence(path, text)
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = _unseen(text, error.problem_mark.line) if error.problem_mark else ""
        raise InputError(f"{path}{line}: {' '.join(filter(None, [error.context, error.problem, hint]))}") from None
    except (yaml.YAMLError, ValueError, LookupError, TypeError) as error:
        raise InputError(f"{path}: {' '.join(str(error).split())}") from None


def _unseen(text: str, line: int) -> str:
    """A hint on a character that looks like a space, on the line (from 0) where parsing stopped or the one before."""
    lines = text.split("\n", line + 1)
    for index in range(max(line - 1, 0), min(line + 1, len(lines))):
        for character, name in (("\t", "tab"), ("\xa0", "no-break space")):
            if character in lines[index]:
                return f"(line {index + 1} holds a {name}; use plain spaces)"
    return ""


def _measure(text: str) -> None:
    """Refuse tags, deep nesting and exploding aliases from the event stream, before anything is built."""
    count = 0
    anchors: dict[str | None, tuple[int, int]] = {}  # the size and the depth of each anchored collection
    open_nodes: list[list[Any]] = []  # the anchor, the count before it, and the deepest level below it
    for event in yaml.parse(text, _Loader):
        deepest = len(open_nodes)
        if (tag := getattr(event, "tag", None)) not in _PLAIN_TAGS:
            raise ValueError(f"the tag {tag!r:.80} is not allowed: a file holds plain data")
        if isinstance(event, yaml.AliasEvent):
            if any(node[0] == event.anchor for node in open_nodes):
                raise ValueError(f"the alias *{event.anchor} holds itself")
            size, depth = anchors.get(event.anchor, (1, 0))
            count, deepest = count + size, deepest + depth
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start, deepest = open_nodes.pop()
            anchors[anchor] = (count - start, deepest - len(open_nodes))
        else:
            if isinstance(event, yaml.CollectionStartEvent):
                deepest += 1
                open_nodes.append([event.anchor, count, deepest])
            count += 1
        if open_nodes and deepest > open_nodes[-1][2]:
            open_nodes[-1][2] = deepest
        if deepest > MAX_DEPTH:
            raise ValueError(f"nested deeper than the limit of {MAX_DEPTH} levels")
        if count > MAX_NODES:
            raise ValueError(f"holds more than the limit of {MAX_NODES:,} values")
