"""YAML as plain lists, mappings and strings, each remembering where it stood.

Scalars stay as typed. YAML's own guesses (`no` is false, `010` is 8, `1e-8` is text) never apply,
and no tag is ever constructed.
"""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import yaml

from ldnn_cli.files import limits
from ldnn_cli.files.errors import Fault, Place, ProblemError

KeyPath = tuple[str | int, ...]

ESCAPE = "in double quotes YAML takes a backslash for an escape"
UNQUOTE = "remove the double quotes, or double each backslash"


@dataclass
class Document:
    """The data of a problem file, the place of each key and value, and the faults found so far."""

    file: str
    data: Any = None
    lines: list[str] = field(default_factory=list)
    keys: dict[KeyPath, Place] = field(default_factory=dict)
    values: dict[KeyPath, Place] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)
    _count: int = 0
    quoted: dict[Place, str] = field(default_factory=dict)  # values in quotes, as they were typed
    shared: set[KeyPath] = field(default_factory=set)  # the values that an alias uses again
    is_one_value: bool = False  # such as that of a flag, so that paths within it mean nothing to the user
    _first_paths: dict[int, KeyPath] = field(default_factory=dict)  # of each node, by its identity

    def escaped_words(self, path: KeyPath) -> list[str]:
        """Return the words that follow a backslash in the value at `path`, if that is in double quotes."""
        typed = self.quoted.get(self.place(path), "")
        return [word for word in re.findall(r"\\\\|\\([A-Za-z]+)", typed) if word and typed[0] == '"']

    def place(self, path: KeyPath, key: bool = False) -> Place:
        """Return the place of the value (or the key) at `path`, or else of its nearest parent."""
        if self.is_one_value:
            return Place(self.file)
        if not self.lines:
            return Place(": ".join(filter(None, [self.file, ".".join(map(str, path))])))
        for end in range(len(path), 0, -1):
            if found := (self.keys.get(path[:end]) if key else None) or self.values.get(path[:end]):
                return found
        return Place(self.file)

    def place_within(self, path: KeyPath, text: str, offset: int | None) -> Place:
        """Return the place of character `offset` of the string at `path`, which may span several lines."""
        start = self.place(path)
        if offset is None or start.line is None:
            return start if start.line else replace(start, text=text, column=offset)
        line, column = start.line - 1, start.column or 0
        found = start
        for char in "".join(text[: offset + 1].split()):
            while line < len(self.lines) and (at := self.lines[line].find(char, column)) < 0:
                line, column = line + 1, 0
            if line == len(self.lines):
                return replace(start, text=text, column=offset)
            found, column = self.at(line, at), at + 1
        return replace(found, column=column) if offset >= len(text) else found

    def rename(self, path: KeyPath, key: str) -> None:
        """Let everything under `path` also be found under its key's new spelling."""
        for places in (self.keys, self.values) if path[-1] != key else ():
            for old in [old for old in places if old[: len(path)] == path]:
                places[*path[:-1], key, *old[len(path) :]] = places[old]

    def at(self, line: int, column: int) -> Place:
        return Place(self.file, line + 1, column, self.lines[line] if line < len(self.lines) else "")

    def complain(self, path: KeyPath, message: str, fix: str, key: bool = False) -> None:
        """Record a fault at the value at `path`, or at its key."""
        self.faults.append(Fault(message, fix, self.place(path, key)))

    def raise_faults(self) -> None:
        """Raise the recorded faults, if there are any, each once and in the order of their lines."""
        if self.faults:
            raise ProblemError(*sorted(dict.fromkeys(self.faults), key=lambda fault: fault.place.line or 0))

    def meet(self, node: yaml.Node, path: KeyPath) -> None:
        """Note where a node occurs, so that one which an alias uses again is listed in `shared`."""
        if (first := self._first_paths.setdefault(id(node), path)) != path:
            self.shared.add(first)

    def count(self, path: KeyPath) -> None:
        """Count one more value, and refuse a document that is too large or too deep with aliases expanded."""
        self._count += 1
        if self._count > limits.YAML_VALUES or len(path) > limits.YAML_DEPTH:
            message = (
                f"more than {limits.YAML_VALUES:,} values or {limits.YAML_DEPTH} levels, aliases expanded"
            )
            raise ProblemError(
                Fault(message, "write the problem without nested aliases", self.place(path[:1], True))
            )


def from_yaml(text: str, file: str) -> Document:
    """Return the document for YAML text, or raise a `ProblemError` if it is not valid YAML."""
    text = text.expandtabs()  # YAML forbids tabs; this reads them as an editor shows them
    document = Document(file, lines=text.split("\n"))
    try:
        loader = _BoundedLoader(text, document)
        roots = [root for root in iter(loader.next_root, None) if root.value]
    except yaml.MarkedYAMLError as error:
        raise ProblemError(_syntax_fault(error, document)) from None
    except (ValueError, OverflowError) as error:
        if isinstance(error, ProblemError):
            raise
        place = document.at(loader.line, loader.column)  # at an escape for a character that does not exist
        raise ProblemError(Fault(ESCAPE, UNQUOTE, place)) from None
    except yaml.reader.ReaderError as error:
        before = text[: error.position].split("\n")
        place = document.at(len(before) - 1, len(before[-1]))
        raise ProblemError(
            Fault("there is a control character here", "remove it, or save the file as UTF-8", place)
        ) from None
    if len(roots) > 1:
        place = document.at(roots[1].start_mark.line, 0)
        raise ProblemError(Fault("a second document starts here", "keep one problem to a file", place))
    document.data = _convert(roots[0], (), document) if roots else None
    return document


class _BoundedLoader(yaml.BaseLoader):
    """A loader that limits depth and size on the stream of events, before PyYAML's composer recurses."""

    def __init__(self, text: str, document: Document) -> None:
        super().__init__(text)
        self._document, self._depth, self._count = document, 0, 0

    def next_root(self) -> yaml.Node | None:
        return self.get_node() if self.check_node() else None

    def get_event(self) -> yaml.Event:
        event: yaml.Event = super().get_event()  # type: ignore[no-untyped-call]
        self._depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(
            event, yaml.CollectionEndEvent
        )
        self._count += 1
        if self._depth > limits.YAML_DEPTH or self._count > 3 * limits.YAML_VALUES:
            message = f"the file has more than {limits.YAML_DEPTH} levels or {limits.YAML_VALUES:,} values"
            raise ProblemError(Fault(message, "simplify it", self._place(event)))
        if (tag := getattr(event, "tag", None)) and not re.search(r"2002:(str|int|float|bool)$", tag):
            fix = "remove the word that starts with '!'"
            raise ProblemError(Fault("YAML tags are not read", fix, self._place(event)))
        return event

    def _place(self, event: yaml.Event) -> Place:
        mark = event.start_mark
        return self._document.at(mark.line, mark.column) if mark else Place(self._document.file)


def _syntax_fault(error: yaml.MarkedYAMLError, document: Document) -> Fault:
    unclosed = "flow" in (error.context or "") or "quoted" in (error.context or "")
    at_context = unclosed or "simple key" in (error.context or "")
    mark = (error.context_mark if at_context else None) or error.problem_mark
    place = document.at(mark.line, mark.column) if mark else Place(document.file)
    if "escape" in (error.problem or "") or (unclosed and re.search(r'"[^"]*\\"\W*$', place.text)):
        return Fault(ESCAPE, UNQUOTE, place)
    if unclosed:
        fix = "close the bracket or quote; put quotes around an expression that stands inside [...] or {...}"
    elif re.search(r"^\s*(-\s+|\S[^:]*:\s+)([-|>*&%@\[\"']|.*: )", place.text):
        fix = 'put the whole value in quotes, as in kernel: "|x - s|"'
    else:
        fix = "write lines as 'key: value', with a space after the colon, and indent alike, without tabs"
    return Fault(f"this is not valid YAML: {error.problem}", fix, place)


def _convert(node: yaml.Node, path: KeyPath, document: Document) -> Any:
    mark = node.start_mark
    block = getattr(node, "style", None) in ("|", ">")
    document.values[path] = document.at(mark.line + 1, 0) if block else document.at(mark.line, mark.column)
    document.count(path)
    document.meet(node, path)
    if isinstance(node, yaml.ScalarNode):
        if node.style is None and node.value in ("", "~", "null", "Null", "NULL"):
            return None
        if node.style in ("'", '"'):
            document.quoted[document.values[path]] = (mark.buffer or "")[mark.pointer : node.end_mark.pointer]
        text = node.value.strip()
        return text[1:-1] if re.fullmatch("“[^“”]*”|‘.*’", text) else text
    if node.flow_style and _cut_at_commas(node, path, document):  # type: ignore[attr-defined]
        document.raise_faults()
    if isinstance(node, yaml.SequenceNode):
        return [_convert(item, (*path, index), document) for index, item in enumerate(node.value)]
    mapping: dict[str, Any] = {}
    for key, value in _entries(node, path, document):
        place = document.at(key.start_mark.line, key.start_mark.column)
        if not isinstance(key, yaml.ScalarNode):
            raise ProblemError(Fault("a key must be a plain word", "put quotes around the value", place))
        if key.value in mapping:
            first = document.keys[*path, key.value].line
            message = f"duplicate key '{key.value}', first given on line {first}"
            document.faults.append(Fault(message, "keep one; several terms or equations go in a list", place))
            continue
        document.keys[*path, key.value] = place
        mapping[key.value] = _convert(value, (*path, key.value), document)
    return mapping


def _entries(node: yaml.Node, path: KeyPath, document: Document) -> list[tuple[yaml.Node, yaml.Node]]:
    """Return a mapping's own entries, then those that `<<` merges in and that no earlier one overrides."""
    entries = [(key, value) for key, value in node.value if key.value != "<<"]
    for key, value in (entry for entry in node.value if entry[0].value == "<<"):
        for source in value.value if isinstance(value, yaml.SequenceNode) else [value]:
            if not isinstance(source, yaml.MappingNode):
                place = document.at(key.start_mark.line, key.start_mark.column)
                raise ProblemError(Fault("only a mapping can be merged", "write <<: *name of one", place))
            document.count(inner := (*path, "<<"))
            document.meet(source, inner)
            taken = {str(key_node.value) for key_node, _ in entries}
            entries += [
                entry for entry in _entries(source, inner, document) if str(entry[0].value) not in taken
            ]
    return entries


def _cut_at_commas(node: yaml.Node, path: KeyPath, document: Document) -> bool:
    """Record a fault if a comma in [...] or {...} has cut an expression or a number; return whether so."""
    pairs = isinstance(node, yaml.MappingNode)
    parts = [part for entry in node.value for part in (entry if pairs else [entry])]
    texts = [part.value if isinstance(part, yaml.ScalarNode) else "?" for part in parts]
    for index, (part, text) in enumerate(zip(parts, texts, strict=True)):
        place = document.at(part.end_mark.line, part.end_mark.column)
        later = texts[index + 1 :]
        if text.count("(") > text.count(")") and any(t.count(")") > t.count("(") for t in later):
            message = "YAML cut this expression at its comma, because it stands inside [...] or {...}"
            fix = "put quotes around it, or write one entry to a line"
        elif (
            pairs
            and index % 2
            and text[-1:].isdigit()
            and later[:2]
            and later[0][:1].isdigit()
            and not later[1]
        ):
            message, fix = "inside {...} a decimal comma starts a new entry", f"write {text}.{later[0]}"
        else:
            continue
        document.faults.append(Fault(message, fix, place))
        return True
    return False
