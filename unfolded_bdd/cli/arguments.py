"""Turn a command line, and a user's YAML file, into overrides that Hydra can parse."""

import codecs
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from unfolded_bdd.cli.labels import LABELLED, as_value, disguised, listed, revealed, typed_override
from unfolded_bdd.errors import InputError, require
from unfolded_bdd.io.files import located, reading

# Hydra's grammar has no place for accents, brackets or "=" in an unquoted value.
_PATH_KEY = re.compile(
    r"\+{0,2}((.*\.)?(input|output|output_dir|plot|checkpoint|path|cache_dir|resume|_target_)|keys\..*|data\.key"
    r"|capture\.\w+)"
)
# Sections whose keys the code checks, so that users need not write "+" for a new one.
_OPEN = re.compile(r"(options|trackers|trainer|model|data|studies|scenarios|axes|optimiser|loss)\.")
_LABELS = re.compile(r"(trackers|studies|studies\.[^.]+\.cases)\.")  # sections whose keys are text
_SWEEP_FLAGS = ("-m", "--multirun")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def is_sweep(arguments: list[str]) -> bool:
    """Whether Hydra will run several jobs."""
    return any(item in _SWEEP_FLAGS for item in arguments)


def prepare(arguments: list[str]) -> list[str]:
    """Expand `config=FILE`, quote paths and open the open sections. The command line wins."""
    sweep = is_sweep(arguments)
    files = [item.partition("=")[2] for item in arguments if item.startswith("config=")]
    loaded = [item for file in files for item in _flatten(_read_yaml(file), sweep)]
    lists = (item[9:-1] for item in (*loaded, *arguments) if item.startswith("methods=["))
    methods = [revealed(label) for own in lists for label in listed(own)]
    typed = [item for item in arguments if not item.startswith("config=")]
    typed = [_quote_path(typed_override(item, methods, sweep), sweep) for item in typed]
    given = {item.partition("=")[0].lstrip("+") for item in typed}
    merged = [item for item in loaded if item.partition("=")[0] not in given] + typed
    flags = [item for item in merged if item in _SWEEP_FLAGS]
    rest = [item for item in merged if item not in flags]
    return flags + [f"++{item}" if _OPEN.match(item) else item for item in rest]


def own_experiment(item: str, command: str, folder: Path) -> str:
    """Where training and evaluation share an experiment's name, `folder` has NAME_train.yaml."""
    key, _, names = item.partition("=")
    if key != "experiment":
        return item
    own = {name: f"{name}_{command}" for name in names.split(",")}
    chosen = (new if (folder / f"{new}.yaml").is_file() else old for old, new in own.items())
    return f"{key}={','.join(chosen)}"


def _quote(text: str) -> str:
    escaped = re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), text)
    return f"'{escaped}'"


def _quote_path(item: str, sweep: bool) -> str:
    key, _, value = item.partition("=")
    if not _PATH_KEY.fullmatch(key) or _is_literal(key, value) or value[0] in "'\"":
        return item
    listed = key.lstrip("+").startswith(("keys.", "data.key")) and re.fullmatch(
        r"\[(.*,.*)\]", value
    )
    if listed:  # a real and an imaginary part
        parts = (part.strip().strip("'\"") for part in listed[1].split(","))
        return f"{key}=[{','.join(map(_quote, parts))}]"
    names = value.split(",") if sweep else [_as_text(key.lstrip("+"), value)]
    return f"{key}={','.join(map(_quote, names))}"


def _as_text(key: str, name: str) -> str:
    """${...} is part of the name of a file to write, and of one that exists. Else it is Hydra's."""
    written = key in ("output", "plot")
    return disguised(name) if "${" in name and (written or os.path.exists(located(name))) else name


def _is_literal(key: str, value: str) -> bool:
    """Whether the value of a key that usually takes a name is no name."""
    return value in ("", "null") or (key == "resume" and value.lower() in ("true", "false"))


class _Loader(yaml.SafeLoader):
    """Reads 1e-3 as a number, as Hydra does, and refuses a key that is given twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        keys = [key.value for key, _ in node.value]
        for key, _ in node.value:
            line = key.start_mark.line + 1
            require(keys.count(key.value) == 1, f"the config gives {key.value} twice (line {line})")
        for key, value in node.value:  # a name such as 2025 or 007 stays as it is written
            named = _PATH_KEY.fullmatch(str(key.value)) and isinstance(value, yaml.ScalarNode)
            flag = key.value == "resume" and value.tag.endswith(":bool")
            if named and not flag and not value.tag.endswith(":null"):
                value.tag = "tag:yaml.org,2002:str"
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)


def _read_yaml(path: str) -> dict[str, Any]:
    with reading(path, "UTF-8 or UTF-16 text") as file:
        raw = file.read_bytes()
        encoding = next(
            (name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8-sig"
        )
        text = raw.decode(encoding)
    try:
        # Editors leave trailing tabs and no-break spaces, which YAML does not take as blanks.
        lines = [line.replace("\xa0", " ").rstrip() for line in text.rstrip("\x1a").splitlines()]
        content = yaml.load("\n".join(lines), _Loader)
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from error
    require(isinstance(content, dict), f"{path} must hold lines of the form `key: value`")
    return dict(content)


def _flatten(section: dict[str, Any], sweep: bool, prefix: str = "") -> Iterator[str]:
    for key, value in section.items():
        path = prefix + (disguised(key) if _LABELS.fullmatch(prefix) else str(key))
        if isinstance(value, dict) and value and key not in ("axes", "change"):
            yield from _flatten(value, sweep, f"{path}.")
        elif LABELLED.fullmatch(path) and isinstance(value, list):
            yield f"{path}=[{','.join(map(as_value, value))}]"
        elif _PATH_KEY.fullmatch(path) and isinstance(value, str) and not sweep:
            yield f"{path}={_literal(_as_text(path, value))}"
        else:
            yield f"{path}={(as_value if value and LABELLED.fullmatch(path) else _literal)(value)}"


def _literal(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_literal(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{','.join(map(_literal, value))}]"
    if value is None or isinstance(value, bool | int | float):
        return json.dumps(value)
    return (
        value if isinstance(value, str) and re.fullmatch(r"[a-z_]+", value) else _quote(str(value))
    )
