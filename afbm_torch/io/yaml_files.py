"""YAML as people type it. Only mappings, lists and plain values are ever constructed."""

import io
import re
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.comments import CommentedMap, CommentedSeq
from ruamel.yaml.constructor import RoundTripConstructor
from ruamel.yaml.representer import RoundTripRepresenter, SafeRepresenter
from ruamel.yaml.scalarstring import DoubleQuotedScalarString, PlainScalarString, ScalarString

from afbm_torch.errors import InputError, require
from afbm_torch.io.atomic import write_text
from afbm_torch.io.text import MAX_TEXT_BYTES, parse_number, plain, read_text

_WORDS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_NOTHING = ("", "~", "null", "none")
_DECIMAL_COMMA = re.compile(r"(?![+-]?[1-9]\d{0,2},\d{3}$)[+-]?\d+,\d+([eE][+-]?\d+)?")
_POINTED_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}\.000")
_WHOLE = re.compile(r"[+-]?(\d{1,30}|0x[\da-f]{1,30})")
_MOST_VALUES, _LONGEST_KEY = 10**6, 100
# Under these keys, 10,14 could be two values as well as one.
_SNR_LISTS = ("snr_db", "other_snr_db")
# These name a file or a folder, which may be called 007 or 1.10.
_PATHS = ("start_from", "true_channel_detector")


class _Constructor(RoundTripConstructor):
    """Leaves every plain value as it was typed, for `parse_value`."""


for _kind in ("bool", "float", "int", "null", "timestamp"):
    _Constructor.add_constructor(f"tag:yaml.org,2002:{_kind}", _Constructor.construct_scalar)


def read_yaml(path: Path) -> dict[str, Any]:
    content = parse_yaml(read_text(path).replace("\u00a0", " "), str(path))
    require(isinstance(content, dict | None), f"{path} must hold `key: value` lines.")
    return content or {}


def parse_yaml(text: str, origin: str, under: str = "") -> Any:
    """Keys come back in lower case, and what is not in quotes goes through `parse_value`.

    `under` is the dotted key whose value the text is, if it is no whole config.
    """
    values = characters = 0

    def plain_form(value: Any, where: str) -> Any:
        nonlocal values, characters
        # Aliases can make a short file huge.
        values, characters = values + 1, characters + (len(value) if isinstance(value, str) else 0)
        require(
            values <= _MOST_VALUES and characters <= MAX_TEXT_BYTES,
            f"{origin} holds more than {_MOST_VALUES:,} values or too much text. Use fewer.",
        )
        tag = getattr(getattr(value, "tag", None), "value", None)
        require(not tag, f"{origin}: the tag {tag} is not supported. Use plain values.")
        if isinstance(value, list):
            return [plain_form(item, where) for item in value]
        if not isinstance(value, CommentedMap):
            # An anchor makes a plain value a PlainScalarString.
            is_quoted = isinstance(value, ScalarString) and not isinstance(value, PlainScalarString)
            return str(value) if is_quoted else parse_value(where, str(value))
        mapping = {}
        for written, item in value.items():
            # A key that `<<` has merged in has no line of its own.
            place = f"{origin}, line {(value.lc.data or {}).get(written, [value.lc.line])[0] + 1}"
            require(isinstance(written, str), f"{place}: a key must be a plain word.")
            characters += len(written)
            key = plain(written).lower().replace("-", "_")
            require(key not in mapping, f"{place}: {key!r} is given twice. Keep one.")
            if key.rpartition(".")[2] in _SNR_LISTS and isinstance(item, str) and "," in item:
                raise InputError(
                    f"{place}: {item!r:.40} may be one number or a list. Write a decimal "
                    "point, or a list in brackets such as [10, 14]."
                )
            mapping[key] = plain_form(item, f"{where}.{key[-_LONGEST_KEY:]}".lstrip("."))
        return mapping

    reader = YAML()
    reader.Constructor, reader.preserve_quotes = _Constructor, True
    try:
        return plain_form(reader.load(text), under)
    except InputError:
        raise
    except (YAMLError, RecursionError, TypeError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or "it cannot be parsed"
        raise InputError(
            f"{origin}{f', line {mark.line + 1}' if mark else ''} is not valid YAML: "
            f"{problem.partition(' with value')[0]}. Give each key once, indent with spaces, and "
            "put paths and dates in single quotes."
        ) from error


def parse_value(key: str, text: str) -> Any:
    """`parse_scalar`, but a name or a path stays as it was typed. `key` is dotted."""
    leaf, value = key.rpartition(".")[2], parse_scalar(text)
    # A sweep takes 2.0 for 2, before it knows which keys count something.
    require(
        not (key.startswith("over.") and any(map(_POINTED_THOUSANDS.fullmatch, text.split(":")))),
        f"{key.removeprefix('over.')}: {text} may hold a decimal point or thousands. Write whole "
        "numbers without a point.",
    )
    is_name = leaf == "name" and (value is not None or plain(text).lower() == "none")
    is_path = leaf in _PATHS and value is not None
    return _unquoted(text) if is_name or is_path else value


def parse_scalar(text: str) -> Any:
    """A number, a truth value, None, or the text itself.

    1e4 is the integer 10000. 1.000 may be meant as a thousand, so it is no integer.
    """
    word = plain(text).lower()
    if word in _NOTHING or word in _WORDS:
        return _WORDS.get(word)
    word = re.sub(r"(?<=\d)_(?=\d)", "", word)
    if _WHOLE.fullmatch(word):
        return int(word, 16 if "x" in word else 10)
    number = parse_number(word.replace(",", ".") if _DECIMAL_COMMA.fullmatch(word) else word)
    if number is None:
        return _unquoted(text)
    is_whole = number.is_integer() and abs(number) < 2**53
    return int(number) if is_whole and not _POINTED_THOUSANDS.fullmatch(word) else number


def _unquoted(text: str) -> str:
    return text.strip().strip("“”‘’")


class _Representer(RoundTripRepresenter):
    """Writes `null`, where ruamel.yaml would leave a gap."""


_Representer.add_representer(type(None), SafeRepresenter.represent_none)


def write_yaml(path: Path, content: dict[str, Any]) -> None:
    text, writer = io.StringIO(), YAML()
    writer.Representer = _Representer
    writer.dump(_styled(content), text)
    write_text(path, text.getvalue())


def _styled(value: Any) -> Any:
    """Lists go in brackets, and text in quotes where it would be read as something else."""
    if isinstance(value, dict):
        return {key: _styled(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        listed = CommentedSeq(map(_styled, value))
        listed.fa.set_flow_style()
        return listed
    is_ambiguous = isinstance(value, str) and parse_scalar(value) != value
    return DoubleQuotedScalarString(value) if is_ambiguous else value
