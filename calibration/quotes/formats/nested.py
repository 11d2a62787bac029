"""The options in a JSON document, at any depth, each with the fields of its parents."""

import re
from collections.abc import Iterable
from typing import Any

from fstjax.io.dates import any_day
from fstjax.io.numerals import number
from fstjax.io.symbols import contract

from .labels import TENOR
from .names import CHOSEN, Names, plain_words
from .vocabulary import AXES, SIDES, TIMES, VALUES

Record = dict[str, Any]

# Parts of a record whose "price" and "time" are not those of its quote.
_ASIDE = {"underlying", "trade", "prev", "previous", "bar"}


def option_records(document: Any, names: Names) -> list[Record]:
    """One flat record per option.

    If no names mark one, the innermost records of nested lists serve, so that the refusal can list their names.
    """
    return _Walk(names).options(document, False) or _innermost(document, 0)


def _innermost(node: Any, depth: int) -> list[Record]:
    if _is_scalar(node):
        return []
    children, step = (node.values(), 0) if isinstance(node, dict) else (node, 1)
    found = [record for child in children for record in _innermost(child, depth + step)]
    return found or ([node] if isinstance(node, dict) and depth > 1 else [])


def _key_field(key: str) -> Record:
    """What a key says of the options under it, as in {"calls": {"2024-04-19": {"5000": ...}}}."""
    if len(sides := {SIDES[word] for word in plain_words(key) if word in SIDES}) == 1:
        return {"option_type": sides.pop()}
    if not re.search(r"\d", key):
        return {}
    if contract(key).side:
        return {"contract_symbol": key}
    if len(key) > 7 and (day := any_day(key)):
        return {"expiry": f"{day:%Y-%m-%d}" if key.isdigit() else key.partition(":")[0] if key.count(":") == 1 else key}
    return {"tenor": key} if TENOR.fullmatch(key) else {"strike": key} if number(key) else {}


def _is_scalar(value: Any) -> bool:
    return not isinstance(value, dict | list)


class _Walk:
    def __init__(self, names: Names) -> None:
        self.names = names

    def meanings(self, keys: Iterable[str]) -> set[str]:
        return {self.names(key).meaning for key in keys}

    def is_placed(self, fields: Record) -> bool:
        """Whether the fields say which strike this is."""
        symbols = (value for value in fields.values() if isinstance(value, str) and len(value) > 9)
        return bool(self.meanings(fields) & set(AXES)) or any(contract(symbol).side for symbol in symbols)

    def options(self, node: Any, placed: bool) -> list[Record]:
        """`placed` says that a parent, or a key on the way down, has given the strike."""
        if isinstance(node, dict):
            node = self.as_rows(node) or node
        if isinstance(node, list):
            found = [self.options(item, placed) for item in node]
            if not any(found):
                return []
            # Quotes of the underlying and of its futures stand in the same list, and have no strike.
            others = ([self.flat(item)] if isinstance(item, dict) else [] for item in node)
            return [
                record
                for records, rest in zip(found, others, strict=True)
                for record in records or [other for other in rest if self.meanings(other) & VALUES]
            ]
        if not isinstance(node, dict):
            return []
        children = {key: _key_field(key) for key, child in node.items() if child and not _is_scalar(child)}
        placed = placed or self.is_placed({key: value for key, value in node.items() if _is_scalar(value)})
        own = self.flat(node)
        is_quote = bool(self.meanings(own) & VALUES)
        if placed and is_quote and not any(children.values()):
            return [own]
        groups = {key: self.options(node[key], placed or self.is_placed(field)) for key, field in children.items()}
        if not any(groups.values()):
            return [own] if is_quote and (placed or self.is_placed(own)) else []
        shared = self.shared({key: value for key, value in node.items() if not groups.get(key)})
        named = {key: {"ticker": key} for key in groups if re.fullmatch(r"[\^$]?[A-Z]{1,5}", key)}
        return [
            record
            for key, records in groups.items()
            for record in self.completed(records, shared | (children[key] or named.get(key, {})))
        ]

    def as_rows(self, node: Record) -> list[Record]:
        """A table that is stored by columns, or as `columns` and rows of `data`."""
        header, rows = node.get("columns"), node.get("data")
        if isinstance(header, list) and isinstance(rows, list) and all(isinstance(row, list) for row in rows):
            return [dict(zip(map(str, header), row, strict=False)) for row in rows]
        columns = {
            key: dict(enumerate(column)) if isinstance(column, list) else column
            for key, column in node.items()
            if isinstance(column, list) or (isinstance(column, dict) and all(map(str.isdigit, column)))
        }
        quoted = [column for key, column in columns.items() if self.names(key).meaning in VALUES]
        if not quoted or not all(map(_is_scalar, quoted[0].values())):
            return []
        aligned = {key: column for key, column in columns.items() if column.keys() == quoted[0].keys()}
        rows = [{key: column[place] for key, column in aligned.items()} for place in quoted[0]]
        shared = self.shared({key: value for key, value in node.items() if key not in columns})
        return self.completed(rows, shared) if rows and self.is_placed(rows[0]) else []

    def flat(self, node: Record) -> Record:
        """Its own values, and those of its parts, such as {"details": {"strike": ...}, "quote": {"bid": ...}}."""
        fields = {key: value for key, value in node.items() if _is_scalar(value)}
        parts = [key for key, value in node.items() if isinstance(value, dict)]
        for key in sorted(parts, key=lambda key: "quote" not in key.lower()):
            if "raw" in node[key]:  # {"raw": 0.25, "fmt": "25%"}
                fields[key] = node[key]["raw"]
            elif not _key_field(key):
                for name, value in self.flat(node[key]).items():
                    whole = f"{key} {name}"
                    qualified = self.names(whole).meaning or plain_words(key) & _ASIDE or len(name) == 1
                    fields.setdefault(whole if qualified or name in fields else name, value)
        return fields

    def shared(self, node: Record) -> Record:
        """The fields of a parent that hold for its options. Its own prices and symbol are the underlying's."""
        fields = {}
        for name, value in self.flat(node).items():
            known = self.names(name)
            if known.rank == CHOSEN:
                fields[name] = value
            elif known.meaning in (*VALUES, "symbol") and not contract(str(value)).side:
                fields[f"underlying {name}"] = value
            # A share's own details have a "dividend rate" in dollars, and yields in any unit.
            elif known.meaning != "volume" and (known.meaning != "dividend_yield" or name in node):
                fields[name] = value
        # One field for each way of naming a meaning, so that a large parent cannot multiply the size of the table.
        first = {self.names(name): name for name in reversed(fields) if fields[name] is not None}
        return {name: fields[name] for known, name in reversed(first.items()) if known.meaning}

    def completed(self, records: list[Record], outer: Record) -> list[Record]:
        """The nearest field with a meaning wins."""
        if not records:
            return []
        taken = self.meanings({key for record in records for key, value in record.items() if value is not None})
        if any(isinstance(value, str) and contract(value).side for value in records[0].values()):
            taken |= {*AXES, *TIMES, "type"}
        else:
            taken -= {"symbol"}
        if "type" in taken and not any(str(value).lower() in SIDES for value in records[0].values()):
            taken.remove("type")  # {"type": "option"}
        extra = {name: value for name, value in outer.items() if self.names(name).meaning not in taken}
        return [extra | record for record in records] if extra else records
