"""A user's labels and titles pass through Hydra in disguise, so that it takes none for syntax."""

import re
from collections.abc import Collection
from typing import Any

_WORD = re.compile(r"(?!(null|true|false|inf|nan)$)[a-z_][a-z0-9_-]*", re.IGNORECASE | re.ASCII)
_DISGUISE = re.compile(r"text_((?:[0-9a-f]{2})+)_end")
_ITEM = re.compile(r"""\s*('[^']*'|"[^"]*"|[^,]+)""")
_INTERPOLATION = re.compile(r"(\$\{[\w.:,]+\})")
LABELLED = re.compile(
    r"methods?|reference|studies\..*\.(without|title)"
)  # keys whose value is text


def disguised(text: object) -> str:
    """As one word of Hydra's grammar."""
    text = str(text)
    return (
        text if _WORD.fullmatch(text) else f"text_{text.encode(errors='surrogatepass').hex()}_end"
    )


def revealed(value: Any) -> Any:
    """A plain config, or a message, with the texts as they were given."""
    if isinstance(value, str):
        return _DISGUISE.sub(lambda x: bytes.fromhex(x[1]).decode(errors="surrogatepass"), value)
    if not isinstance(value, dict):
        return list(map(revealed, value)) if isinstance(value, list) else value
    found: dict[Any, Any] = {}
    for key, item in ((revealed(key), revealed(item)) for key, item in value.items()):
        merges = isinstance(item, dict) and isinstance(found.get(key), dict)  # with an experiment's
        found[key] = found[key] | item if merges else item
    return found


def as_value(text: object) -> str:
    """A label or a title. If it has no other dollar signs, each ${key} stays an interpolation."""
    pieces = _INTERPOLATION.split(str(text))
    if any("$" in piece for piece in pieces[::2]):
        return disguised(text)
    return "".join(x if n % 2 else x and disguised(x) for n, x in enumerate(pieces))


def listed(value: str) -> list[str]:
    """The labels between commas, without any quotes."""
    return [_unquoted(item.strip()) for item in _ITEM.findall(value)]


def typed_override(item: str, labels: Collection[str], sweep: bool) -> str:
    """One from the command line. A dot is part of a label before a digit, or if `labels` has it."""
    known = "".join(f"{re.escape(label)}(?=[.=])|" for label in sorted(labels, key=len)[::-1])
    label = rf"({known}[^.=]+(?:\.\d[^.=]*)*)"
    for section in (r"(?:trackers|studies)\.", r"studies\.[^.=]+\.cases\."):
        item = re.sub(rf"^([+~]*{section}){label}", lambda x: x[1] + disguised(x[2]), item)
    key, _, value = item.partition("=")
    if not LABELLED.fullmatch(key.lstrip("+")) or value in ("", "null"):
        return item
    if key.endswith(("methods", "without")):
        value = re.sub(
            r"\[([^][]*)\]", lambda x: f"[{','.join(map(as_value, listed(x[1])))}]", value
        )
    elif not sweep:
        value = as_value(_unquoted(value))
    return f"{key}={value}"


def _unquoted(text: str) -> str:
    return text[1:-1] if text[1:] and text[0] == text[-1] in "'\"" else text
