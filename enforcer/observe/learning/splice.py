"""Adding to a YAML document by inserting text, so that every other byte stays as it was.

Libraries that load and dump again move comments and change quoting and indentation.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import yaml

from enforcer.errors import PolicyError
from enforcer.observe.text import yaml_word

_WIDTH = 100
_INDENT = 2


class Setting(NamedTuple):
    """Entries to add to a list, or a single value to set. The comment goes with a new key."""

    value: list[str] | str
    comment: str = ""


Additions = Mapping[str, "Setting | Additions"]


class _Edit(NamedTuple):
    start: int
    end: int
    text: str


class _Loader(yaml.SafeLoader):
    """Keeps an alias as a node of its own, and notes which nodes an alias may stand for."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.shared: set[yaml.Node] = set()

    def next_document(self) -> yaml.Node | None:
        return self.get_node() if self.check_node() else None

    def compose_node(self, parent: Any, index: Any) -> Any:
        event: Any = self.peek_event()  # type: ignore[no-untyped-call]
        is_alias = isinstance(event, yaml.AliasEvent)
        node = super().compose_node(parent, index)
        if is_alias:
            node = yaml.ScalarNode("alias", "", event.start_mark, event.end_mark)
        if event.anchor and node is not None:
            self.shared.add(node)
        return node


def splice(text: str, additions: Additions) -> str:
    """`text` must be a valid policy."""
    text = text if text.endswith("\n") else text + "\n"
    try:
        loader = _Loader(text)
        documents = list(iter(loader.next_document, None))
    except yaml.YAMLError as error:
        raise PolicyError(f"cannot add to this policy: {error}") from None
    root = next(node for node in documents if isinstance(node, yaml.MappingNode))
    edits = list(_Splicer(text, loader.shared).into_mapping(root, additions))
    # From the end, so that offsets hold. Of edits at one place, the earlier one ends up first.
    for edit in sorted(edits, key=lambda edit: edit.start)[::-1]:
        text = text[: edit.start] + edit.text + text[edit.end :]
    return text


class _Splicer:
    def __init__(self, text: str, shared: set[yaml.Node]) -> None:
        self._text = text
        self._shared = shared

    def into_mapping(self, node: yaml.MappingNode, additions: Additions) -> Iterator[_Edit]:
        present = {key.value: (key, value) for key, value in node.value}
        for name in additions.keys() & present.keys():
            yield from self._into_value(node, *present[name], additions[name])
        if not (new := {name: item for name, item in additions.items() if name not in present}):
            return
        if "<<" in present:
            raise _shared_error(present["<<"][0])
        if node.flow_style:
            yield self._after_last_in_flow(node, _flow(new)[1:-1])
        else:
            yield self._after_block(node, _block(new, node.value[0][0].start_mark.column))

    def _into_value(
        self, parent: yaml.MappingNode, key: yaml.Node, node: Any, addition: Setting | Additions
    ) -> Iterator[_Edit]:
        if node in self._shared:
            raise _shared_error(key)
        start, end = node.start_mark.index, node.end_mark.index
        if isinstance(node, yaml.MappingNode) and not isinstance(addition, Setting):
            yield from self.into_mapping(node, addition)
        elif isinstance(node, yaml.SequenceNode) and isinstance(addition, Setting):
            yield from self._into_sequence(node, list(addition.value))
        elif isinstance(addition, Setting) and isinstance(addition.value, list) and node.value:
            # A list of one may be written without brackets.
            others = [entry for entry in addition.value if entry != node.value]
            yield _Edit(start, end, _flow(Setting([node.value, *others])))
        elif start == end and not parent.flow_style and not isinstance(addition, Setting):
            yield self._after_block(node, _block(addition, key.start_mark.column + _INDENT))
        else:
            yield _Edit(start, end, " " * (start == end) + _flow(addition))

    def _into_sequence(self, node: yaml.SequenceNode, entries: list[str]) -> Iterator[_Edit]:
        present = {item.value for item in node.value if isinstance(item, yaml.ScalarNode)}
        words = [_word(entry) for entry in entries if entry not in present]
        if words and node.flow_style:
            yield self._after_last_in_flow(node, ", ".join(words))
        elif words:
            dash = self._text.rindex("-", 0, node.value[0].start_mark.index)
            margin = " " * (dash - self._text.rfind("\n", 0, dash) - 1)
            yield self._after_block(node, [f"{margin}- {word}" for word in words])

    def _after_last_in_flow(self, node: yaml.Node, text: str) -> _Edit:
        last = _last_child(node)
        at = last.end_mark.index if last else node.end_mark.index - 1
        return _Edit(at, at, f", {text}" if last else text)

    def _after_block(self, node: yaml.Node, lines: list[str]) -> _Edit:
        """A block's own end lies past the comments that belong to whatever follows it."""
        while not getattr(node, "flow_style", True) and (last := _last_child(node)):
            node = last
        at = self._text.index("\n", node.end_mark.index - 1) + 1
        return _Edit(at, at, "".join(f"{line}\n" for line in lines))


def _last_child(node: yaml.Node) -> yaml.Node | None:
    if not isinstance(node, yaml.CollectionNode) or not node.value:
        return None
    last: yaml.Node = node.value[-1][1] if isinstance(node, yaml.MappingNode) else node.value[-1]
    return last


def _shared_error(key: yaml.Node) -> PolicyError:
    return PolicyError(
        f"line {key.start_mark.line + 1}: cannot add to `{key.value}`, which uses a YAML anchor",
        "write it out in full, so that no other profile changes with it",
    )


def _word(entry: str) -> str:
    return entry if entry.isdecimal() else yaml_word(entry)


def _flow(item: Setting | Additions) -> str:
    if not isinstance(item, Setting):
        return "{" + ", ".join(f"{name}: {_flow(value)}" for name, value in item.items()) + "}"
    return item.value if isinstance(item.value, str) else f"[{', '.join(map(_word, item.value))}]"


def _block(additions: Additions, column: int) -> list[str]:
    lines, margin = [], " " * column
    for name, item in additions.items():
        if not isinstance(item, Setting):
            lines += [f"{margin}{name}:", *_block(item, column + _INDENT)]
            continue
        line = f"{margin}{name}: {_flow(item)}"
        if item.comment and len(line + item.comment) + 4 <= _WIDTH:
            lines.append(f"{line}  # {item.comment}")
            continue
        if item.comment:
            lines.append(f"{margin}# {item.comment}")
        fits = len(line) <= _WIDTH or isinstance(item.value, str)
        lines += [line] if fits else _wrapped(f"{margin}{name}: [", list(map(_word, item.value)))
    return lines


def _wrapped(opening: str, words: list[str]) -> list[str]:
    lines = [opening + words[0]]
    for word in words[1:]:
        if len(lines[-1]) + len(word) + 3 <= _WIDTH:
            lines[-1] += f", {word}"
        else:
            lines[-1] += ","
            lines.append(" " * len(opening) + word)
    lines[-1] += "]"
    return lines
