"""YAML or JSON as plain values, built from the parser's events.

PyYAML's own tree takes 400 bytes for each value, and is whole before it can be counted.
"""

import re
from collections.abc import Iterator
from typing import Any

import yaml

from tpsbridge.text.sources import Source
from tpsengine.errors import InputError, TooLargeError

Place = tuple[str | int, ...]
_MOST_VALUES = 2_000_000
_MOST_KEYS_AND_LISTS = 200_000
_MOST_LINES_KEPT = 200_000  # after which a value in a list goes by the list's line
_DEEPEST = 20
_CURLY = re.compile("[“„‘](.*)[”“’]")  # as a word processor makes quotes


def load_yaml(source: Source) -> tuple[dict[str, Any], dict[Place, int]]:
    """The document's keys, and the line of each value.

    Every scalar stays text until the model says what it is. YAML's own guesses would turn the
    angle 040 into 32, and an ROI named NO into false.
    """
    text = source.text()
    reader = _Reader(source.name, yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader)))
    try:
        root = reader.document()
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", "it has a control character")
        if mark and "\t" in _line_at(text, mark.index):
            problem = "indent with spaces, not tabs"
        elif "escape" in problem or "hexdecimal" in problem:  # so libyaml spells it
            problem += ". Put a path with backslashes in single quotes"
        raise InputError(f"{source.name}{where}: this is not valid YAML: {problem}.") from None
    if not isinstance(root, dict):
        raise InputError(f'{source.name} is empty, or does not consist of "key: value" lines.')
    return root, reader.lines


def _line_at(text: str, index: int) -> str:
    return text[text.rfind("\n", 0, index) + 1 :].partition("\n")[0]


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


class _Reader:
    def __init__(self, name: str, events: Iterator[Any]) -> None:
        self._name, self._events = name, events
        self._anchors: dict[str, Any] = {}
        self._open_anchors: list[str | None] = []
        self._values = self._keys_and_lists = 0
        self.lines: dict[Place, int] = {}

    def document(self) -> Any:
        next(self._events)  # the stream's start
        if isinstance(next(self._events), yaml.StreamEndEvent):
            return None
        root = self._value(next(self._events), ())
        next(self._events)  # the document's end
        if not isinstance(event := next(self._events), yaml.StreamEndEvent):
            raise self._fault(event, 'a second document starts here. Remove it, or its "---".')
        return root

    def _value(self, event: Any, place: Place) -> Any:
        if isinstance(event, yaml.AliasEvent):
            return self._copy(self._anchored(event), len(place))
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            self._count(len(place))
            value = _scalar(event)
        else:
            self._count(len(place), keys_and_lists=1)
            is_list = isinstance(event, yaml.SequenceStartEvent)
            self._open_anchors.append(event.anchor)
            value = self._list(place) if is_list else self._mapping(place, event.flow_style)
            self._open_anchors.pop()
        self._anchor(event, value)
        return value

    def _list(self, place: Place) -> list[Any]:
        values: list[Any] = []
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            own = (*place, len(values))
            is_early = len(values) < 100 and len(self.lines) < _MOST_LINES_KEPT
            if is_early or isinstance(event, yaml.CollectionStartEvent):
                self.lines[own] = _line(event)
            values.append(self._value(event, own))
        return values

    def _mapping(self, place: Place, in_braces: bool | None) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        while not isinstance(key := next(self._events), yaml.MappingEndEvent):
            self._count(len(place), keys_and_lists=1)
            name, child = self._key(key), next(self._events)
            if name in mapping:
                raise self._fault(key, f'the key "{name[:200]}" appears twice.')
            if (
                in_braces
                and isinstance(child, yaml.ScalarEvent)
                and not (child.value or child.style)
            ):
                raise self._fault(
                    key,
                    f'"{name[:60]}" has no value. Inside {{...}} a comma starts a new key, so '
                    "write decimals with a point, leave out commas of thousands, and put a name "
                    "that has a comma in quotes. A colon needs a space after it.",
                )
            self.lines[(*place, name)] = _line(key)
            mapping[name] = self._value(child, (*place, name))
        merged = mapping.pop("<<") if isinstance(mapping.get("<<"), dict) else {}
        return merged | mapping

    def _key(self, event: Any) -> str:
        is_alias = isinstance(event, yaml.AliasEvent)
        name = self._anchored(event) if is_alias else getattr(event, "value", None)
        if not isinstance(name, str):
            raise self._fault(event, "a key must be a plain word.")
        if not is_alias:
            self._anchor(event, name)
        return name

    def _anchor(self, event: Any, value: Any) -> None:
        if event.anchor in self._anchors:
            raise self._fault(event, f'the anchor "&{event.anchor[:60]}" appears twice.')
        if event.anchor:
            self._count(0, keys_and_lists=1)
            self._anchors[event.anchor] = value

    def _anchored(self, alias: Any) -> Any:
        if alias.anchor in self._open_anchors:  # it would hold itself
            raise TooLargeError(f"{self._name} nests its values too deeply.")
        if alias.anchor not in self._anchors:
            raise self._fault(
                alias,
                "this is not valid YAML: found undefined alias. Put a value that starts with * "
                "in quotes.",
            )
        return self._anchors[alias.anchor]

    def _copy(self, value: Any, depth: int) -> Any:
        """An alias counts as all that it stands for."""
        if isinstance(value, dict):
            self._count(depth, keys_and_lists=1 + len(value))
            return {key: self._copy(one, depth + 1) for key, one in value.items()}
        if isinstance(value, list):
            self._count(depth, keys_and_lists=1)
            return [self._copy(one, depth + 1) for one in value]
        self._count(depth, values=1 + len(value or "") // 15)  # a model may copy text
        return value

    def _count(self, depth: int, values: int = 1, keys_and_lists: int = 0) -> None:
        self._values += values
        self._keys_and_lists += keys_and_lists
        if depth > _DEEPEST:
            raise TooLargeError(f"{self._name} nests its values too deeply.")
        if self._values > _MOST_VALUES or self._keys_and_lists > _MOST_KEYS_AND_LISTS:
            raise TooLargeError(
                f"{self._name} has too many values. The limit is {_MOST_VALUES:,}, and "
                f"{_MOST_KEYS_AND_LISTS:,} keys and lists."
            )

    def _fault(self, event: Any, problem: str) -> InputError:
        return InputError(f"{self._name}, line {_line(event)}: {problem}")


def _scalar(event: yaml.ScalarEvent) -> str | None:
    if event.style:
        return event.value
    if curly := _CURLY.fullmatch(event.value):
        return curly[1]
    return None if event.value in ("", "~", "null") else event.value
