import pytest

from safeswarm.core import text
from safeswarm.envs import InputError


def read(tmp_path, content):
    path = tmp_path / "data.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return text.read_yaml(path)


@pytest.mark.parametrize(
    ("written", "value"),
    [
        *[("5e-2", 0.05), ("1E3", 1000.0), ("-.5", -0.5), ("010", 10), ("09", 9), ("1:30", "1:30")],
        *[("1:30.5", "1:30.5"), ("2024-01-02", "2024-01-02"), ("'5e-2'", "5e-2")],
    ],
)
def test_numbers_read_as_people_mean_them(tmp_path, written, value):
    got = read(tmp_path, f"a: {written}")["a"]
    assert got == value and type(got) is type(value)


def test_xml_may_declare_its_encoding(tmp_path):
    content = "<?xml version='1.0' encoding='windows-1251'?><a>мир</a>"
    (tmp_path / "a.xml").write_bytes(content.encode("cp1251"))
    assert text.read_text(tmp_path / "a.xml") == content


def test_aliases_and_merges_work(tmp_path):
    assert read(tmp_path, "a: &a {x: 1, y: 2}\nb: {<<: *a, y: 3}")["b"] == {"x": 1, "y": 3}


DOUBLING = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(25))
CHAIN = "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}]\n" for i in range(40))
BAD = {
    "line 2: the key 'a' is repeated": "a: 1\na: 2",
    "the tag .* is not allowed": "a: !!python/name:math.pi",
    "deeper than the limit": "[" * 40 + "]" * 40,
    "nested deeper": CHAIN,
    "limit of 500,000 values": DOUBLING,
    "holds itself": "a: &a [*a]",
    "line 2: not valid UTF-8": "a: 1\nb: é".encode("cp1252"),
    "line 3: not valid UTF-8": "# é\na: 1\nb: 'door #2 é'".encode("cp1252"),
    "UTF-16 with no byte-order mark": "a: 1".encode("utf-16-le"),
    "line 2 holds a tab": "a:\n\tb: 1",
    "line 1 holds a no-break space": "a:\xa01\nb: 2",
    "unknown encoding 'runes'": "<?xml version='1.0' encoding='runes'?>",
}


@pytest.mark.parametrize("cause", BAD)
def test_errors_name_the_file_and_the_cause(tmp_path, cause):
    with pytest.raises(InputError, match=rf"data\.yaml.*{cause}"):
        read(tmp_path, BAD[cause])


def test_large_missing_and_irregular_files(tmp_path):
    with (tmp_path / "large").open("wb") as file:
        file.truncate(text.MAX_BYTES + 1)
    for name, cause in (("large", "limit of 32 MiB"), ("absent", "no such file"), (".", "not a regular file")):
        with pytest.raises(InputError, match=cause):
            text.read_text(tmp_path / name)
